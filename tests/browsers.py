"""Run a script on a page in Chromium, at the width of some screen."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
on_both_screens = pytest.mark.parametrize("width", [1280, 375], ids=["laptop", "phone"])


def in_browser(page, script, width, folder):
    """Return what a script returns. It has the ``page``, and ``all`` and ``box`` of a selector."""
    # A frame has a width of its own, where the browser's window cannot be as narrow as a phone's.
    text = f"""<meta charset="utf-8">
<iframe style="width: {width}px; height: 800px; border: 0" srcdoc="{html.escape(page)}"></iframe>
<pre id="found"></pre>
<script>
addEventListener("load", () => {{
  const page = document.querySelector("iframe").contentDocument;
  const all = (selector) => [...page.querySelectorAll(selector)];
  const box = (selector) => page.querySelector(selector).getBoundingClientRect();
  document.getElementById("found").textContent = JSON.stringify((() => {{ {script} }})());
}});
</script>"""
    probe = folder / "probe.html"
    probe.write_text(text, "utf-8")
    quiet = "gpu quic background-networking component-update sync"
    command = [CHROMIUM, "--headless", "--no-first-run", *(f"--disable-{each}" for each in quiet.split())]
    command += [f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    shown = subprocess.run(
        [*command, "--dump-dom", probe.as_uri()], capture_output=True, timeout=300, check=True
    )
    return json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', shown.stdout.decode())[1]))

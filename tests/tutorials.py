"""Run a page of the manual as it is printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

from studies import ROOT


def follow(page, folder):
    """Save the blocks that the page says to save, run the others, and return what they printed."""
    text, printed = (ROOT / "docs" / page).read_text("utf-8"), ""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for saved, language, block in re.findall(
        r"(?:Save this as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```", text, re.S
    ):
        if saved:
            (folder / saved).write_text(block, "utf-8")
        elif language in ("sh", "python"):
            command = ["bash", "-ec", block] if language == "sh" else [sys.executable, "-c", block]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{block}\n{done.stdout}\n{done.stderr}"
            printed += done.stdout
    return printed

"""A server on loopback that counts what it sends, and fails on demand.

It serves a folder by HTTP with ranges and pages of links. It also stands in for S3 and for Google's storage,
whose clients ask for ``/BUCKET/KEY`` in the same way, and list by ``ListObjectsV2``.
"""

import os
import re
import threading
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        parts = urlsplit(self.path)
        self.name = unquote(parts.path).strip("/")
        self.server.requests.append((self.name, parts.query, self.headers.get("Authorization")))
        self.fault = next((f for text, f in self.server.faults.items() if re.search(text, self.name)), None)
        path = self.server.folder / self.name
        query = parse_qs(parts.query)
        if self.fault == "silent":
            self.server.closing.wait()
            self.close_connection = True
        elif self.fault == "maintenance":
            self.answer(200, b"<!DOCTYPE html><p>Back soon")
        elif isinstance(self.fault, int):
            self.answer(self.fault, b"no")
        elif "list-type" in query:
            self.answer(200, bucket_listing(path, query.get("prefix", [""])[0]))
        elif path.is_dir() and self.server.has_pages and not self.name.startswith("bucket"):
            links = [quote(each.name) + ("/" if each.is_dir() else "") for each in path.iterdir()]
            page = "".join(f'<a href="{link}">x</a>\n' for link in ["../", "?C=N;O=D", *links])
            self.answer(200, f"<!DOCTYPE html>{page}".encode(), {"Content-Type": "text/html"})
        elif path.is_file():
            self.send_file(path)
        else:
            self.answer(404, b"")

    def do_HEAD(self):
        self.do_GET()

    def send_file(self, path):
        content = path.read_bytes()
        status = path.stat()
        headers = {
            "ETag": f'"{status.st_mtime_ns}"',
            "Last-Modified": formatdate(status.st_mtime, usegmt=True),
        }
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not wanted or self.fault == "no ranges":
            return self.answer(200, content, headers)
        first = int(wanted[1])
        last = min(int(wanted[2]), len(content) - 1)
        headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
        return self.answer(206, content[first : last + 1], headers)

    def answer(self, status, body, headers=None):
        self.send_response(status)
        if self.fault != "cut without length":
            self.send_header("Content-Length", str(len(body)))
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "HEAD":
            return
        if self.fault in ("cut", "cut without length"):
            body = body[: len(body) // 2]
            self.close_connection = True
        if self.fault == "trickle":
            for byte in body:
                self.wfile.write(bytes([byte]))
                if self.server.closing.wait(0.02):
                    return
            return
        self.server.sent.append((self.name, len(body)))
        self.wfile.write(body)


def bucket_listing(bucket, prefix):
    folder = bucket / prefix
    items = []
    for each in sorted(folder.iterdir()) if folder.is_dir() else ():
        key = each.relative_to(bucket)
        if each.is_dir():
            items.append(f"<CommonPrefixes><Prefix>{key}/</Prefix></CommonPrefixes>")
        else:
            items.append(
                f"<Contents><Key>{key}</Key><Size>{each.stat().st_size}</Size>"
                "<LastModified>2024-07-01T00:00:00.000Z</LastModified></Contents>"
            )
    return f"<ListBucketResult>{''.join(items)}</ListBucketResult>".encode()


class Server(ThreadingHTTPServer):
    """``faults`` has, by a pattern of names, a status or the name of a failure."""

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder = folder
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults = {}
        self.has_pages = True
        self.requests = []
        self.sent = []
        self.closing = threading.Event()

    def place(self, protocol):
        """Return a folder, and its address by some protocol."""
        name = "data" if protocol == "http" else "bucket"
        (self.folder / name).mkdir(exist_ok=True)
        return self.folder / name, f"{self.url}/data" if protocol == "http" else f"{protocol}://bucket"

    def bytes_sent(self, pattern=""):
        return sum(size for name, size in self.sent if re.search(pattern, name))

    def stop(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


@contextmanager
def serving(folder, monkeypatch):
    """Run a server, and set the clients so that they ask no other: no proxy, and no metadata service."""
    folder.mkdir(exist_ok=True)
    server = Server(folder)
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "GCE_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    (folder.parent / "netrc").touch()
    host = server.url.removeprefix("http://")
    settings = {
        "AWS_ENDPOINT_URL": server.url,
        "AWS_METADATA_ENDPOINT": server.url,
        "STORAGE_EMULATOR_HOST": server.url,
        "GCE_METADATA_HOST": host,
        "GCE_METADATA_ROOT": host,
        "GCE_METADATA_IP": host,
        "NETRC": str(folder.parent / "netrc"),
        "FORERUN_TIMEOUT": "5",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("forerun.formats.files.servers._PAUSES", (0, 0))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.stop()

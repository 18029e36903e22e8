"""A process that imports the libraries once, and forks a fresh process for each of Snakemake's local jobs.

Python's start and its imports cost a job over a second, which is more than most jobs compute. Snakemake still
decides what runs and when: a job's command hands the job over through a private socket, and waits for its
end. Where no worker answers, as on a cluster's node, the command does the job itself.
"""

import atexit
import gc
import json
import os
import shutil
import signal
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from forerun.engine import process
from forerun.engine.client import VARIABLE


def start() -> None:
    """Start a worker that ends with this process, unless the variable is set already or forks are unsafe."""
    if VARIABLE in os.environ or sys.platform != "linux":
        return
    folder = tempfile.mkdtemp(prefix="forerun-")  # which only its owner can enter
    os.environ[VARIABLE] = f"{folder}/socket"
    worker = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.DEVNULL)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    atexit.register(worker.wait)
    atexit.register(worker.terminate)


class _Worker(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = request_queue_size = 4096
    parent = os.getppid()

    def service_actions(self) -> None:
        super().service_actions()
        if os.getppid() != self.parent:
            sys.exit()

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Do a job in the forked process, with the command's output, folder and environment."""
        self.socket.close()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for own, given in enumerate(socket.recv_fds(request, 1, 2)[1], 1):
            os.dup2(given, own)
        job, folder, environment = json.loads(request.makefile("rb").readline())
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        process.prepare()
        # The command says no more, so an answer means that it was killed.
        threading.Thread(target=lambda: request.recv(1) or os._exit(1), daemon=True).start()
        request.send(bytes([process.do(lambda: job)]))


def _preload() -> None:
    """Import what most jobs use. Users' files are left to each job, since their libraries may not fork."""
    import scipy.linalg  # noqa: F401
    import xarray as xr

    from forerun.compiled import kernel
    from forerun.engine.jobs import Step
    from forerun.engine.registry import entries
    from forerun.store.zarr_files import source_digest

    for step in entries(Step).values():
        step.model_rebuild()
    source_digest()
    xr.Dataset({"first": ("use", [0.0])}).compute()["first"].to_numpy()  # which imports dask and pint
    kernel(_nothing)()  # Numba sets itself up at the first call of any kernel
    gc.freeze()


def _nothing() -> None:
    pass


if __name__ == "__main__":
    process.prepare()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        server = _Worker(os.environ[VARIABLE], socketserver.BaseRequestHandler)
    except OSError:  # the temporary folder takes no socket
        sys.exit()
    with server:
        _preload()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        try:
            server.serve_forever()
        finally:
            shutil.rmtree(Path(os.environ[VARIABLE]).parent, ignore_errors=True)

"""A process that imports the libraries once, and forks the processes that do Snakemake's local jobs.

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
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from select import select

from forerun.engine import process
from forerun.engine.client import VARIABLE

# A process that has grown by more than this ends with its job, and so gives the memory back.
_SMALL_MB = 60


def start() -> None:
    """Start a worker that ends with this process, unless the variable is set already or forks are unsafe."""
    if VARIABLE in os.environ or sys.platform != "linux":
        return
    folder = tempfile.mkdtemp(prefix="forerun-")  # which only its owner can enter
    os.environ[VARIABLE] = f"{folder}/socket"
    worker = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    atexit.register(worker.communicate)  # which closes its input
    atexit.register(worker.terminate)  # in case that it is still importing


def _serve(listener: socket.socket, alive: int) -> None:
    """Keep one process waiting for a job, until Snakemake's end closes ``alive``."""
    (news, tell) = os.pipe()
    waiting = set[int]()
    while True:
        if not waiting:
            if not (child := os.fork()):
                try:
                    _work(listener, alive, tell)
                finally:
                    os._exit(0)
            waiting.add(child)
        if alive in (ready := select([alive, news], [], [], 1)[0]):
            return
        if ready:  # a process's number as it begins to wait, and its negative as it takes a job
            child = int(os.read(news, 16))
            (waiting.add if child > 0 else waiting.discard)(abs(child))
        with suppress(ChildProcessError):
            while child := os.waitpid(-1, os.WNOHANG)[0]:
                waiting.discard(child)


def _work(listener: socket.socket, alive: int, tell: int) -> None:
    """Take jobs for as long as they are small and run none of a user's code."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    megabytes = process.peak_megabytes()
    again = True
    while again and alive not in select([alive, listener.fileno()], [], [])[0]:
        try:
            command = listener.accept()[0]
        except BlockingIOError:  # another process was first
            continue
        os.write(tell, b"%16d" % -os.getpid())
        status, plain = _do(command)
        if again := plain and not status and process.peak_megabytes() < megabytes + _SMALL_MB:
            os.write(tell, b"%16d" % os.getpid())
        command.send(bytes([status]))


def _do(command: socket.socket) -> tuple[int, bool]:
    """Do a job with its command's output, folder and environment, and say whether it was ``in_memory``."""
    for own, given in enumerate(socket.recv_fds(command, 1, 2)[1], 1):
        os.dup2(given, own)
        os.close(given)
    with command.makefile("rb") as file:
        job, folder, environment = json.loads(file.readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    process.prepare()
    done = threading.Event()

    def watch() -> None:
        with command, suppress(OSError):
            command.recv(1)  # the command says no more, so this waits for its end
        if not done.is_set():
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    status = process.do(lambda: job)
    done.set()
    return status, json.loads(job)["in_memory"]


def _preload() -> None:
    """Import what most jobs use. Users' files are left to each job, since their libraries may not fork."""
    gc.disable()  # imports leave little to collect, and much to search
    import scipy.linalg  # noqa: F401
    import xarray as xr

    from forerun.engine.registry import import_stages
    from forerun.kernels.compiled import kernel
    from forerun.store.zarr_files import source_digest

    import_stages()
    source_digest()
    xr.Dataset({"first": ("use", [0.0])}).compute()["first"].to_numpy()  # which imports dask and pint
    kernel(_nothing)()  # Numba sets itself up at the first call of any kernel
    gc.freeze()  # or each fork's collector would copy the pages of all that is imported
    gc.enable()


def _nothing() -> None:
    pass


def main() -> None:
    """Listen at once, so that the first jobs wait for the imports instead of repeating them."""
    process.prepare()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Snakemake ends the commands, and they their jobs
    alive = os.dup(0)
    listener = socket.socket(socket.AF_UNIX)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        listener.bind(os.environ[VARIABLE])
    except OSError:  # the temporary folder takes no socket
        return
    listener.listen(4096)
    listener.setblocking(False)
    _preload()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    _serve(listener, alive)
    shutil.rmtree(Path(os.environ[VARIABLE]).parent, ignore_errors=True)
    with suppress(ChildProcessError):
        while os.wait():
            pass


if __name__ == "__main__":
    main()

"""What a rule runs, with a job as JSON. It starts without ``site``, and imports next to nothing."""

import json
import os
import socket
import sys

VARIABLE = "FORERUN_WORKER"


def main(job: str) -> None:
    """Have the worker do a job, or else become a process that does it."""
    with socket.socket(socket.AF_UNIX) as worker:
        try:
            worker.connect(os.environ.get(VARIABLE, ""))
            socket.send_fds(worker, [b"\n"], [1, 2])
            worker.sendall(json.dumps([job, os.getcwd(), dict(os.environ)]).encode() + b"\n")  # noqa: PTH109
        except OSError:
            os.execv(sys.executable, [sys.executable, "-m", "forerun.engine.process", job])
        status = worker.recv(1)
    sys.exit(status[0] if status else "Error: the job's process was killed, perhaps for lack of memory")


if __name__ == "__main__":
    main(sys.argv[1])

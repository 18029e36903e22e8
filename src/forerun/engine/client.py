"""What a rule runs, with a job as JSON. It imports only what is built in: ``socket`` doubles its time."""

import _socket
import marshal
import os
import sys

VARIABLE = "FORERUN_WORKER"


def main(job: str) -> None:
    """Have the worker do a job, or else become a process that does it."""
    outputs = b"".join(number.to_bytes(4, sys.byteorder) for number in (1, 2))
    try:
        worker = _socket.socket(_socket.AF_UNIX)
        worker.connect(os.environ.get(VARIABLE, ""))
        worker.sendmsg([b"\n"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, outputs)])
        worker.sendall(marshal.dumps([job, os.getcwd(), dict(os.environ)]))  # noqa: PTH109
        status = worker.recv(1)
    except OSError:  # it has not taken the job
        os.execv(sys.executable, [sys.executable, "-m", "forerun.engine.process", job])
    sys.exit(status[0] if status else "Error: the job's process was killed, perhaps for lack of memory")


if __name__ == "__main__":
    main(sys.argv[1])

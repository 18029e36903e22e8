"""What the rules run: ``python -m forerun.steps COMMAND STUDY_FOLDER ...``. It is not a public interface."""

import gc
import os
import sys
from importlib import import_module

from forerun.errors import ForerunError


def main(command: str, *arguments: str) -> None:
    """Call ``main`` of the command's module, after its ``prepare`` if it has one."""
    # Threads belong to the model, which splits members among them. A threaded BLAS would change the bits.
    os.environ["NUMBA_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS", "1")
    for variable in ("OPENBLAS", "MKL", "GOTO"):
        os.environ[f"{variable}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    # The imports make nearly a million objects, which the collector would otherwise sweep again and again.
    gc.disable()
    try:
        module = import_module(f"forerun.steps.{command}")
        getattr(module, "prepare", lambda *_: None)(*arguments)
        gc.freeze()
        gc.set_threshold(200_000)
        gc.enable()
        module.main(*arguments)
    except ForerunError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
    # Every output is closed by now, and taking those objects apart would cost a short job a tenth more.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)

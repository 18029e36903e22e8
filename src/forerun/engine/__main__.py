"""What a rule runs: ``python -m forerun.engine JOB``, with the job as JSON. It is not a public interface."""

import sys

from forerun.engine.process import run_process

if __name__ == "__main__":
    run_process(lambda: sys.argv[1])

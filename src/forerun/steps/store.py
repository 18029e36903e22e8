"""Run a job that writes a store. Its step is a module with ``run(request) -> Product``."""

import sys
from importlib import import_module
from pathlib import Path

from forerun.study.plan import Job


def prepare(root: str, output: str, text: str) -> None:
    """Import what the job needs."""
    job = Job.from_json(text)
    if "model" in job.settings:
        # xarray imports these wherever they are installed, which is a third of a short job's time.
        sys.modules.update(dict.fromkeys(("dask", "pint")))  # type: ignore[arg-type]
    import_module(f"forerun.steps.{job.step}")


def main(root: str, output: str, text: str) -> None:
    """Run the job that a rule passes as JSON."""
    write(Path(root), Path(output), Job.from_json(text))


def write(root: Path, output: Path, job: Job) -> None:
    """Write the job's store, and then the digest on which later jobs depend."""
    from forerun.steps.request import Request
    from forerun.store.atomic import replacing
    from forerun.store.zarr_files import write_store

    product = Request(root, job).run()
    seed = job.settings.get("seed")
    digest = write_store(output, product.dataset, settings=job.settings, seed=seed, groups=product.groups)
    with replacing(output.with_suffix(".digest")) as draft:
        draft.write_text(f"{digest}\n{job.fingerprint()}\n", encoding="ascii")

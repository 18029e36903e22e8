"""Run a job that writes a store. Its step is a module with ``run(request) -> Product``."""

import sys
from pathlib import Path

from forerun.study.plan import Job


def main(root: str, output: str, text: str) -> None:
    """Write the job's store, and then the digest on which later jobs depend."""
    job = Job.from_json(text)
    if "model" in job.settings:
        # xarray imports these wherever they are installed, which is a third of a short job's time.
        sys.modules.update(dict.fromkeys(("dask", "pint")))  # type: ignore[arg-type]
    from forerun.io.atomic import replacing
    from forerun.io.store import write_store
    from forerun.steps.request import Request

    product = Request(Path(root), job).run()
    digest = write_store(
        output, product.dataset, settings=job.settings, seed=job.settings.get("seed"), groups=product.groups
    )
    with replacing(Path(output).with_suffix(".digest")) as draft:
        draft.write_text(digest + "\n", encoding="ascii")

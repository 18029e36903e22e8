"""Delete the stores of a live study's cycle that nothing needs any longer.

A pruned block keeps its record. So what was made from it stays current, and if an old report or a setting
changes, Snakemake makes it again on the way.
"""

from dataclasses import replace
from pathlib import Path

from forerun.engine.plan import Plan
from forerun.engine.stage import Run
from forerun.stages.real.pruning import delete
from forerun.store.blocks import Series, store_names


def retire_before(run: Run, day: int) -> None:
    """Leave a run's blocks before that of a day out of its scores and of the study's list of stores."""
    for role, source in run.stores.items():
        if isinstance(source, Series):
            run.stores[role] = source.covering(day, source.last)
            for name in store_names(replace(source, last=source.block(max(day, source.first)).first - 1)):
                _retire(run.plan, name)


def _retire(plan: Plan, name: str) -> None:
    """Make a job, and those that do its work in pieces, run only if another needs them."""
    job = plan.jobs.pop(name, None)
    if job is None:
        return
    plan.on_request[name] = job
    for each in job.input_names():
        if each.startswith(("assimilate/", "forecast_members/")):
            _retire(plan, each)


def prune_cycle(plan: Plan) -> None:
    """Delete the retired stores that no job is about to read, and blocks that have grown under a new name."""
    needed = _about_to_be_read(plan)
    # A late report may yet rerun the oldest block that is kept.
    needed |= {name for job in plan.jobs.values() if job.block for name in job.input_names()}
    for name, job in plan.on_request.items():
        if job.block is not None and name not in needed:
            _delete(plan, [plan.root / f"{name}.zarr", *_accounts(plan.root, name)])
    for series in plan.shared.values():
        if isinstance(series, Series) and series.size > 1:
            planned = {block.name for block in series.blocks()}
            for record in (plan.root / series.folder).glob("day*-*.digest"):
                if record.stem not in planned:
                    name = f"{series.folder}/{record.stem}"
                    _delete(plan, [record, record.with_suffix(".zarr"), *_accounts(plan.root, name)])


def _about_to_be_read(plan: Plan) -> set[str]:
    """Return the inputs of the jobs that will run on the way to any of the study's own."""
    settled = plan.settled()
    pending = [name for name in plan.jobs if name not in settled]
    needed = set()
    while pending:
        for name in plan.job(pending.pop()).input_names():
            is_missing = name not in settled or not (plan.root / f"{name}.zarr").exists()
            if name not in needed and is_missing:
                pending.append(name)
            needed.add(name)
    return needed


def _accounts(root: Path, name: str) -> list[Path]:
    return [root / "logs" / f"{name}.log", root / "benchmarks" / f"{name}.tsv"]


def _delete(plan: Plan, paths: list[Path]) -> None:
    for path in paths:
        if path.exists():
            delete(path)
            plan.pruned.append(path)

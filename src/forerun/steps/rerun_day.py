"""One day of every run, made again from the restart states."""

from dataclasses import replace

import xarray as xr

from forerun.steps.request import Request
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import TIME_DIMENSIONS, to_seconds
from forerun.store.results import Results
from forerun.store.zarr_files import write_store
from forerun.study.files import plan_study, restore_study
from forerun.study.plan import Job
from forerun.units import DAY, parse_duration

CHAINS = ("nature_run", "cycle")


def main(root: str, number: str) -> None:
    """Write ``days/N.zarr`` with the groups ``RUN/STEP``. Each step reads what the one before it remade."""
    results, day = Results.read(root), int(number)
    study = restore_study(results.settings)
    plan = plan_study(study)
    fresh: dict[str, dict[int, xr.Dataset]] = {}
    for stem, job in plan.day(day).items():
        assert job.days is not None
        # A chain has a restart state only where its block begins.
        days = Days(job.days.first if job.step in CHAINS else day, day)
        remade = Request(results.root, replace(job, days=days), fresh).run().dataset
        fresh[stem.rsplit("/", 1)[0]] = {day: _select(remade, job, day)}
    groups = {}
    for run, steps in plan.runs.items():
        for step, source in steps.items():
            if isinstance(source, Series) and source.folder in fresh and source.first <= day <= source.last:
                remade = fresh[source.folder][day]
                job = plan.jobs[source.stem(source.block(day))]
                same = remade.equals(_select(Archive(results.root, source).on(day), job, day))
                print(f"{run}/{step}: {'equals' if same else 'DIFFERS FROM'} the original")
                groups[f"{run}/{step}"] = remade.assign_attrs(equals_original=int(same))
    path = results.root / "days" / f"{day}.zarr"
    write_store(
        path, xr.Dataset(attrs={"day": day}), settings=results.settings, seed=study.seed, groups=groups
    )


def _select(dataset: xr.Dataset, job: Job, day: int) -> xr.Dataset:
    delay = parse_duration(job.settings["update"]["after"]) if "update" in job.settings else 0
    delay += parse_duration(job.settings["impact"]["lead"]) if "impact" in job.settings else 0
    times = {name: to_seconds(dataset[name]) + delay for name in TIME_DIMENSIONS if name in dataset.dims}
    return dataset.isel(
        {name: (time > (day - 1) * DAY) & (time <= day * DAY) for name, time in times.items()}
    )

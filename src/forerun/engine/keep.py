"""Keep a study's stores through an edit or an upgrade that the user knows to be harmless."""

import json
import os
import subprocess
import sys
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path

from forerun.engine.identity import file_digest
from forerun.engine.jobs import Job
from forerun.engine.plan import Ledger
from forerun.engine.study import RESULTS, plan_folder, read_study, restore_study, study_file
from forerun.errors import ForerunError, InputError, StoreError
from forerun.formats.user_code.watching import Watch
from forerun.store.records import Record, content_of, read_record
from forerun.store.results import MANIFEST, Results
from forerun.store.zarr_files import check_store

_FILES_A_COMMAND = 5000


def keep_results(path: str | Path) -> tuple[int, int]:
    """Declare that today's code made a study's stores. Return how many are kept, and how many are not.

    A store whose settings or inputs have changed is not kept. The tables and the report are made again.
    """
    folder = Path(path).resolve()
    if not folder.is_dir() or folder.parent.name != RESULTS.name:
        raise InputError(f"{path} is not a study's folder: give one such as results/STUDY")
    with chdir(folder.parents[1]):
        plan = plan_folder(RESULTS / folder.name, dry=True)
        jobs = [plan.jobs[name] for name in plan.stores()]
        # The records of a live study's pruned blocks vouch for all that follows them.
        jobs += [job for job in plan.on_request.values() if job.block and job.record.exists()]
        finished = _finished(plan.root)
        ledger = Ledger(plan.root, plan.forced_since)
        kept = 0
        renewed = []
        for job in jobs:
            record = read_record(job.record)
            if record is None or not ledger.has_same_sources(record):
                continue
            times = job.record.stat()
            vouched = not record.code and times.st_mtime <= finished and _same_files(job)
            if record.settings == job.identity()[0] or vouched:
                kept += 1
                if not ledger.is_current(job):
                    _as_of_today(job, record).write(job.record)
                    os.utime(job.record, ns=(times.st_atime_ns, times.st_mtime_ns))
                    renewed += [job.record, job.record.with_suffix(".zarr")]
        # Snakemake would otherwise still rerun them for a rule that an upgrade has changed.
        for first in range(0, len(renewed), _FILES_A_COMMAND):
            files = renewed[first : first + _FILES_A_COMMAND]
            subprocess.run(
                [sys.executable, "-m", "snakemake", "--cleanup-metadata", *files], capture_output=True
            )
    return kept, len(jobs) - kept


def _as_of_today(job: Job, record: Record) -> Record:
    """Return a record with today's code, and with the files that a user's code loads as they are now."""
    settings, code = job.identity()
    sources = {name: content_of(job.root, name) for name in job.step.jobs_read(job)}
    files = {path: file_digest(path) for path in record.files}
    if job.users_code():
        files |= job.loaded_files(Watch())
    return replace(record, settings=settings, code=code, sources=sources, files=files)


def _same_files(job: Job) -> bool:
    """Return whether the user's data that a job reads still have the ``stamp`` in its store."""
    with suppress(StoreError):
        attributes = check_store(job.record.with_suffix(".zarr"), thorough=False)
        return bool(
            json.loads(attributes["forerun_settings"]).get("stamp") == getattr(job.step, "stamp", None)
        )
    return False


def _finished(root: Path) -> float:
    """Return when the study was finished with the settings that it has now, or 0.

    That vouches for the stores of the first release, which describes the same job in other words.
    """
    with suppress(OSError, ValueError, ForerunError):
        listed, reported = ((root / name).stat().st_mtime for name in (MANIFEST, "report.html"))
        if listed <= reported and restore_study(Results.read(root).settings) == read_study(study_file(root)):
            return reported
    return 0.0

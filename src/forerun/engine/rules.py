"""What Snakemake's rules ask of a workspace's studies. Paths count from the workspace."""

import gc
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

from forerun.engine import client, worker
from forerun.engine.attempts import ACCOUNT, begin_attempt, fail_attempt, is_attempted
from forerun.engine.idle import IdleCheck
from forerun.engine.jobs import Job, Resources, Step
from forerun.engine.plan import Plan
from forerun.engine.process import release_memory
from forerun.engine.registry import entries
from forerun.engine.snakemake_internals import Host
from forerun.engine.study import RESULTS, STUDIES, RerunDay, plan_folder
from forerun.errors import ForerunError, SettingsError

# Planning imports and builds many lasting objects. Python's default would search them again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

# Snakemake drops a job that lacks an input, and takes its outputs as they are if they exist.
_UNMADE = "nothing-makes-this-file"

_NEWER_RULES = "run forerun init for an empty folder, and copy its Snakefile and workflow/rules over yours"

Inputs = Callable[[Any], list[Any]]


def _is_built_in(step: str) -> bool:
    return step in entries(Step) and entries(Step)[step].built_in()


@contextmanager
def plain_errors() -> Iterator[None]:
    """Stop at a mistake in the settings, before any job and without a traceback."""
    try:
        yield
    except ForerunError as error:
        sys.exit(f"Error: {error}")
    except SystemExit as stop:
        sys.exit(stop.code or "Error: an extension called sys.exit while the study was planned")


def listed_studies(config: Mapping[str, Any]) -> list[str]:
    """Return the studies that the workflow's configuration lists."""
    for key in config:
        if key != "studies":
            raise SettingsError(
                f"config/config.yaml: unknown key '{key}'. Only 'studies' belongs here; "
                f"settings go in {STUDIES}/STUDY.yaml"
            )
    studies = config.get("studies") or []
    return list(dict.fromkeys(map(str, studies if isinstance(studies, list) else [studies])))


def stored(step: str) -> dict[str, Any]:
    """Return the outputs of a step that writes a store."""
    from snakemake.io import directory

    path = f"{RESULTS}/{{study}}/{{step,{step}}}/{{name}}"
    # The digest is written last and, standing first, deleted first: where it exists, the store is whole.
    return {"digest": f"{path}.digest", "store": directory(f"{path}.zarr")}


def step_command(workflow: Any, *, tail: bool) -> str:
    """Return the shell's function ``step LOG JOB``, which keeps Python's path out of the rules."""
    start = shlex.join([sys.executable, "-IS", client.__file__])
    if Host(workflow).uses_conda:
        start = "python -m forerun.engine.process"
    failure = 'tail -n 20 "$1" >&2; exit 1' if tail else "exit 1"
    function = f'step() {{ {start} "$2" > "$1" 2>&1 || {{ {failure}; }}; }}; '
    return "set -euo pipefail; " + function.replace("{", "{{").replace("}", "}}")


class Studies:
    """The plans of the studies that a run of Snakemake touches. Rules take its methods as their functions."""

    def __init__(self, workflow: Any) -> None:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        self.host = Host(workflow)
        self.plans: dict[str, Plan] = {}
        self._settled: dict[str, set[str]] = {}
        self._attempts: dict[str, IO[str]] = {}

    def schedule_quickly(self) -> None:
        """Get ready for the first job."""
        release_memory()
        for study, plan in self.plans.items():
            if self.host.is_main and self.host.will_make(plan.root / ACCOUNT):
                self._attempts[study] = begin_attempt(plan.root)
        if self.host.runs_jobs_here:
            self.host.prefer_greedy_scheduler()

    def note_success(self, idle: IdleCheck) -> None:
        """Note that the run's targets are current, so that the next can end at once if nothing changes."""
        watched = [plan.watched for plan in self.plans.values() if plan.watched is not None]
        if not watched or len(watched) < len(self.plans):
            return
        files = self.host.files_of_jobs()
        for plan in self.plans.values():
            summaries = (job for job in (*plan.jobs.values(), *plan.on_request.values()) if job.step.outputs)
            files += [str(job.record) for job in summaries]
            files += [f"{plan.root}/arrivals", f"{plan.root}/arrivals/files"]
        idle.remember(watched, files)

    def note_failure(self) -> None:
        """Tell the monitors of each study whose forecast this run was to issue, and has not."""
        for root in (RESULTS / study for study in self._attempts):
            if is_attempted(root):
                fail_attempt(root, f"a job did not finish, and its log in {root}/logs says why")

    @contextmanager
    def _noting_failure(self, root: Path) -> Iterator[None]:
        """Tell the monitors of a study that has issued a forecast if it can no longer be planned."""
        try:
            yield
        except Exception as error:
            if self.host.is_main and self.host.executes and (root / ACCOUNT).exists():
                fail_attempt(root, str(error))
            raise

    def plan(self, study: str) -> Plan:
        if study not in self.plans:
            if self.host.runs_jobs_here:
                worker.start()  # which imports while the study is planned
            with plain_errors(), self._noting_failure(RESULTS / study):
                self.plans[study] = plan = plan_folder(
                    RESULTS / study, not self.host.is_main, dry=not self.host.executes
                )
                self.host.forget(plan.pruned)
                self._require_rules(plan)
                if self.host.is_main:  # on a cluster's node, the job to run is given
                    self.host.force(plan.outdated())
        return self.plans[study]

    def _require_rules(self, plan: Plan) -> None:
        """Refuse a plan that has a step without a rule."""
        unruled = sorted({job.step.label() for job in plan.jobs.values()} - self.host.rule_names)
        if unruled:
            step = unruled[0]
            remedy = _NEWER_RULES if _is_built_in(step) else f"add one in extensions/{step}.smk"
            raise SettingsError(f"the step {step} has no rule: {remedy}")

    def _job(self, wildcards: Any) -> Job | None:
        """Return the job of a rule that writes a store, a day, or files that are named after its step."""
        plan = self.plan(wildcards.study)
        with plain_errors():
            if "day" in wildcards.keys():  # noqa: SIM118
                return RerunDay.job(plan, int(wildcards.day))
            name = "/".join(filter(None, map(wildcards.get, ("step", "name"))))
            return plan.job(name) if name else None

    def _files(self, study: str, stores: list[str]) -> list[Any]:
        """Depend on digests, so that a store remade with the same content reruns nothing."""
        from snakemake.io import ancient

        paths = [f"{RESULTS}/{study}/{name}" for name in stores]
        return [f"{path}.digest" for path in paths] + [ancient(f"{path}.zarr") for path in paths]

    def _is_skipped(self, job: Job) -> bool:
        """Say whether Snakemake may take a job's store as given, and so need not walk the chain above it."""
        study = job.root.name
        if not self.plans[study].skips_settled:
            return False
        if study not in self._settled:
            may_skip = self.host.is_main and not self.host.looks_at_every_job
            self._settled[study] = self.plans[study].settled() if may_skip else set()
        store = f"{job.root}/{job.name}.zarr"
        is_target = self.host.is_target(store) or self.host.is_target(str(job.record))
        return job.name in self._settled[study] and Path(store).exists() and not is_target

    def made_by(self, *steps: str, extensions: bool = False) -> Inputs:
        """Return a rule's input: those stores of some steps, by default of any, that its job reads.

        A job that sums up a study reads all that there are. ``extensions`` adds the workspace's own steps.
        """

        def inputs(wildcards: Any) -> list[Any]:
            job = self._job(wildcards)
            if job is not None and self._is_skipped(job):
                return [_UNMADE]
            known = entries(Step)
            added = [name for name in known if extensions and not known[name].built_in()]
            stores = job.input_names() if job else self.plan(wildcards.study).stores()
            wanted = (*steps, *added) if steps or extensions else known
            return self._files(wildcards.study, [name for name in stores if name.partition("/")[0] in wanted])

        return inputs

    def read_by(self, name: str) -> Inputs:
        """Return a rule's input: the stores that the job of some name reads."""

        def inputs(wildcards: Any) -> list[Any]:
            plan = self.plan(wildcards.study)
            with plain_errors():
                return self._files(wildcards.study, plan.job(name).input_names())

        return inputs

    def resources(self, wildcards: Any) -> Resources:
        return job.resources if (job := self._job(wildcards)) else Resources()

    def job(self, wildcards: Any, input: Any, output: Any) -> str:
        """Return a rule's job as JSON, if the rule names all that it reads.

        Snakemake does not record a parameter that depends on ``input``: ``Plan.outdated`` decides on reruns.
        """
        plan = self.plan(wildcards.study)
        file = str(output[0]).rpartition("/")[2]
        every_job = chain(plan.jobs.values(), plan.on_request.values())
        job = self._job(wildcards) or next(each for each in every_job if file in each.step.outputs)
        named = set(map(str, input))
        for name in job.input_names():
            if f"{plan.root}/{name}.digest" not in named:
                step = name.partition("/")[0]
                remedy = f'add {step}=made_by("{step}")'
                if job.step.built_in() and _is_built_in(step):
                    remedy += f", or {_NEWER_RULES}"
                sys.exit(f"Error: the rule {job.step.label()} lacks an input: {remedy}")
        return job.to_json()

    def everything(self, wildcards: Any) -> list[Any]:
        """Return the listed studies' files, and every store, so that a deleted one is made again."""
        with plain_errors():
            studies = listed_studies(self.host.config)
        stores = [file for study in studies for file in self._files(study, self.plan(study).stores())]
        jobs = (job for study in studies for job in self.plan(study).jobs.values())
        return [f"{job.root}/{name}" for job in jobs for name in job.step.outputs] + stores

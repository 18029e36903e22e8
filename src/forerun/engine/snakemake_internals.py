"""All that Forerun takes from Snakemake beyond its documented rules, flags and events of logging."""

import io
import logging
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from forerun.internals import relying_on

# The greedy scheduler looks at every input of every job that it is shown, so it is shown a few for each core.
_CANDIDATES_A_CORE = 4


class Host:
    """The run of Snakemake that has read the rules, whose global ``workflow`` it is made from."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow

    @property
    @relying_on("snakemake")
    def is_main(self) -> bool:
        """Whether the user started this process. On a cluster, each job has a Snakemake of its own."""
        return bool(self._workflow.is_main_process)

    @property
    @relying_on("snakemake")
    def executes(self) -> bool:
        """Whether jobs are run, and not only listed. That is known once the rules have been read."""
        return self._workflow.executor_plugin is not None and not self._workflow.dryrun

    @property
    @relying_on("snakemake")
    def runs_jobs_here(self) -> bool:
        """Whether they run on this machine, in this environment."""
        workflow = self._workflow
        if not (self.executes and self.is_main and workflow.local_exec):
            return False
        return not (workflow.touch or workflow.deployment_settings.deployment_method)

    @property
    @relying_on("snakemake")
    def uses_conda(self) -> bool:
        return any(method.name == "CONDA" for method in self._workflow.deployment_settings.deployment_method)

    @property
    @relying_on("snakemake")
    def config(self) -> dict[str, Any]:
        return dict(self._workflow.config)

    @property
    @relying_on("snakemake")
    def rule_names(self) -> set[str]:
        return {rule.name for rule in self._workflow.rules}

    @property
    @relying_on("snakemake")
    def looks_at_every_job(self) -> bool:
        """Whether the user has forced some jobs, or asked for a graph or a summary instead of a run."""
        options = self._workflow.dag_settings
        is_forced = options.forceall or options.forcerun or options.until or options.omit_from
        return bool(is_forced) or self._workflow.executor_plugin is None

    @relying_on("snakemake")
    def is_target(self, output: str) -> bool:
        """Say whether the user has asked for a file by its name."""
        return output in self._workflow.dag.targetfiles

    @relying_on("snakemake")
    def force(self, outputs: Iterable[str]) -> None:
        """Have the jobs of some outputs run if a target needs them, and then all that follows them."""
        self._workflow.dag.forcefiles.update(outputs)

    @relying_on("snakemake")
    def will_make(self, output: Path) -> bool:
        """Say whether one of the jobs that are about to run has some output."""
        return any(str(output) in job.output for job in self._workflow.dag.needrun_jobs())

    @relying_on("snakemake")
    def files_of_jobs(self) -> list[str]:
        """Return the inputs and outputs of every job that the targets need, whether or not it had to run."""
        return [str(file) for job in self._workflow.dag.jobs for file in (*job.input, *job.output)]

    @relying_on("snakemake")
    def forget(self, outputs: Iterable[Path]) -> None:
        """Delete what Snakemake remembers of some outputs that are gone for good."""
        from snakemake.io import IOFile

        for output in outputs:
            self._workflow.persistence.cleanup_metadata(IOFile(str(output)))

    @relying_on("snakemake")
    def prefer_greedy_scheduler(self) -> None:
        """Spare each job a solver's process, unless the user has chosen a scheduler."""
        if _scheduler_was_chosen():
            return
        scheduler = self._workflow.scheduler
        if "_job_selector" not in vars(scheduler):
            raise AttributeError("JobScheduler._job_selector")
        scheduler._job_selector = scheduler.job_selector_greedy
        scheduler.subsample = scheduler.subsample or _CANDIDATES_A_CORE * (self._workflow.cores + 1)

    @relying_on("snakemake")
    def usual_console(self) -> logging.Handler | None:
        """Return what prints Snakemake's messages, unless the user has asked for more, less or another."""
        options = self._workflow.output_settings
        if options.verbose or options.printshellcmds or options.quiet or options.debug_dag:
            return None
        handlers = logging.getLogger("snakemake.logging").handlers
        return next((each for each in handlers if each.name == "DefaultStreamHandler"), None)


def _scheduler_was_chosen() -> bool:
    """Say whether a flag or a profile names a scheduler. The settings cannot tell that from the default."""
    from snakemake.cli import parse_args

    if "snakemake" not in Path(sys.argv[0]).parts[-2:]:
        return True  # a program has started the run, with settings of its own
    with redirect_stderr(io.StringIO()):  # it would name the profile once more
        parser, _ = parse_args(sys.argv[1:])
    parser.set_defaults(scheduler=None)
    return parser.parse_args(sys.argv[1:]).scheduler is not None


@relying_on("snakemake")
def says_nothing_is_to_be_done(record: logging.LogRecord) -> bool:
    """Say whether a message is the one that ends a run without jobs, which has no event of its own."""
    from snakemake.common import NOTHING_TO_BE_DONE_MSG

    return record.msg is NOTHING_TO_BE_DONE_MSG


def is_from_executor(record: logging.LogRecord) -> bool:
    """Say whether a cluster's plugin sent a message, such as the number of a job that it submitted."""
    return any(part.startswith("snakemake_executor_plugin_") for part in Path(record.pathname).parts)

"""A quiet console: a progress bar, a failure's cause and log, and each study's findings."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

from rich.console import Console as Terminal
from rich.progress import MofNCompleteColumn, Progress

from forerun.engine.snakemake_internals import Host, is_from_executor, says_nothing_is_to_be_done
from forerun.progress import WARNING
from forerun.store.records import read_record

_LOG_LINES = 20
_MOST_WARNINGS = 8
# Where there is no terminal for a bar, a line is printed at each quarter.
_QUARTERS = 4


class Console(logging.Filter):
    """Filters what Snakemake prints, unless the user asks for a dry run or for more or less than usual.

    It goes by the events that Snakemake attaches to its messages, and by the records that jobs leave.
    ``when_idle`` is called if Snakemake finds nothing to do, for which it has no handler.
    """

    def __init__(self, workflow: Any, when_idle: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self.when_idle = when_idle
        self.host = Host(workflow)
        self.records: list[Path] = []  # of the jobs that have begun
        self.reports: dict[Path, Path] = {}  # the records of reports, by their pages
        self.terminal = Terminal(stderr=True)
        columns = Progress.get_default_columns()[1:3]
        self.bar = Progress(*columns, MofNCompleteColumn(), "jobs", console=self.terminal)
        self.task = self.bar.add_task("")
        handler = self.host.usual_console() if self.host.is_main else None
        self.active = handler is not None
        if handler is not None:
            handler.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        facts = vars(record)
        event = str(facts.get("event") or "")
        if not self.host.executes:
            return event != "workflow_started"
        if says_nothing_is_to_be_done(record):
            self.when_idle()
        if event == "job_info":
            self._begin(facts["rule_name"], facts["output"], facts["log"])
        elif event == "progress":
            self._advance(facts["done"], facts["total"])
        elif event == "job_error" and facts["log"]:
            self._fail(facts["rule_name"], Path(facts["log"][0]))
        elif event == "error" and _a_command_has_failed():
            return False  # the job's own error follows, without the whole command
        elif record.levelno >= logging.WARNING or event == "run_info":
            return True
        elif not event:
            interrupted = isinstance(sys.exception(), KeyboardInterrupt)
            return interrupted or says_nothing_is_to_be_done(record) or is_from_executor(record)
        return False

    def _begin(self, rule: str, outputs: list[str], logs: list[str]) -> None:
        if not (outputs and logs):
            return
        output = Path(outputs[0])
        log = Path(logs[0])
        # A store's record is its job's first output. Other records lie beside the logs.
        record = output if output.suffix == ".digest" else log.with_suffix(".digest")
        if rule == "report":
            self.reports[output] = record
        else:
            self.records.append(record)

    def _advance(self, done: int, total: int) -> None:
        self.bar.update(self.task, completed=done, total=total)
        if self.terminal.is_terminal:
            self.bar.start()
        elif _QUARTERS * done // total > _QUARTERS * (done - 1) // total:
            self.say(f"{done} of {total} jobs done")

    def _fail(self, rule: str, log: Path) -> None:
        lines = log.read_text("utf-8", "replace").splitlines() if log.exists() else []
        self.say("\n".join([f"A job of the rule {rule} failed:", *lines[-_LOG_LINES:], f"Its log is {log}"]))

    def say(self, text: str) -> None:
        self.terminal.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def finish(self) -> None:
        """End the bar, and print the jobs' warnings and the findings of the reports that were made."""
        if self.terminal.is_terminal:
            self.bar.stop()
        reports = {page: record for page, path in self.reports.items() if (record := read_record(path))}
        records = filter(None, map(read_record, self.records))
        self._warn(list(dict.fromkeys(warning for record in records for warning in record.warnings)))
        for page, record in sorted(reports.items()):
            self.say(f"{page.parent.name}:")
            self._warn(record.warnings, indent="  ")
            for line in (*record.conclusions, page):
                self.say(f"  {line}")

    def _warn(self, warnings: list[str], indent: str = "") -> None:
        for warning in warnings[:_MOST_WARNINGS]:
            self.say(f"{indent}{WARNING}{warning}")
        if len(warnings) > _MOST_WARNINGS:
            self.say(f"{indent}{len(warnings) - _MOST_WARNINGS} more warnings are in the logs.")


def _a_command_has_failed() -> bool:
    """Say whether the error that is being told began with a command's exit status."""
    error = sys.exception()
    while error is not None and not isinstance(error, CalledProcessError):
        error = error.__context__
    return error is not None

"""A quiet console: a progress bar, a failure's cause and log, and each study's findings."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from rich.console import Console as Terminal
from rich.progress import MofNCompleteColumn, Progress

from forerun.progress import WARNING

_LOG_LINES = 20
_MOST_FINDINGS = 4
# Of Snakemake's plain messages, only these are not left to its log file.
_KEPT = ("Nothing to be done", "submitted", "Terminating", "Will exit")


class Console(logging.Filter):
    """Filters what Snakemake prints, unless the user asks for a dry run or for more or less than usual."""

    def __init__(self, workflow: Any) -> None:
        super().__init__()
        self.workflow, self.reports, self.logs = workflow, list[Path](), list[Path]()
        self.terminal = Terminal(stderr=True)
        self.bar = Progress(
            *Progress.get_default_columns()[1:3], MofNCompleteColumn(), "jobs", console=self.terminal
        )
        self.task = self.bar.add_task("")
        options, handlers = workflow.output_settings, logging.getLogger("snakemake.logging").handlers
        plain = [each for each in handlers if each.name == "DefaultStreamHandler"]
        asked = options.verbose or options.printshellcmds or options.quiet or options.debug_dag
        self.active = bool(plain and not asked and workflow.is_main_process)
        if self.active:
            plain[0].addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        event, facts, message = str(getattr(record, "event", "")), vars(record), str(record.msg)
        if self.workflow.executor_plugin is None or self.workflow.dryrun:
            return event != "workflow_started"
        if event == "job_info" and facts["rule_name"] == "report":
            self.reports.append(Path(facts["output"][0]))
        elif event == "job_info":
            self.logs += map(Path, facts["log"][:1])
        elif event == "progress":
            self._advance(facts["done"], facts["total"])
        elif event == "job_error" and facts["log"]:
            self._fail(facts["rule_name"], Path(facts["log"][0]))
        elif record.levelno >= logging.WARNING:
            # Snakemake tells of a failed command once more, with the job's whole JSON.
            return "returned non-zero exit status" not in message or "step " not in message
        return event == "run_info" or (not event and any(each in message for each in _KEPT))

    def _advance(self, done: int, total: int) -> None:
        self.bar.update(self.task, completed=done, total=total)
        if self.terminal.is_terminal:
            self.bar.start()
        elif 4 * done // total > 4 * (done - 1) // total:
            self.say(f"{done} of {total} jobs done")

    def _fail(self, rule: str, log: Path) -> None:
        lines = log.read_text("utf-8", "replace").splitlines() if log.exists() else []
        self.say("\n".join([f"A job of the rule {rule} failed:", *lines[-_LOG_LINES:], f"Its log is {log}"]))

    def say(self, text: str) -> None:
        self.terminal.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def finish(self) -> None:
        """End the bar, and print the findings of the reports that were made, or else the jobs' warnings."""
        if self.terminal.is_terminal:
            self.bar.stop()
        reports = sorted(filter(Path.exists, set(self.reports)))
        logs = (
            log for log in self.logs if log.exists() and not any(r.parent in log.parents for r in reports)
        )
        lines = [line for log in logs for line in log.read_text("utf-8", "replace").splitlines()]
        for line in [line for line in lines if line.startswith(WARNING)][: 2 * _MOST_FINDINGS]:
            self.say(line)
        for report in reports:
            found = re.findall(r'<p class="finding( warning)?">(.*?)</p>', report.read_text("utf-8"))
            # Warnings come first, and then the study's headline.
            shown = [each for each in found if each[0]][:_MOST_FINDINGS] + [
                each for each in found if not each[0]
            ][:1]
            lines = [f"  {WARNING * bool(warning)}{html.unescape(text)}" for warning, text in shown]
            self.say("\n".join([f"{report.parent.name}:", *lines, f"  {report}"]))

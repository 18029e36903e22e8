"""A model in any language: a program that reads one member from NetCDF, and writes it some time later."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError, MemberError, require, suggest
from forerun.formats.files.paths import naming
from forerun.formats.user_code.state_files import read_first_state, read_state, write_forcing, write_state
from forerun.geometry import Geometry
from forerun.models.forcing import Forcing
from forerun.models.layouts import dataset_space
from forerun.models.user_model import UserModel
from forerun.progress import LOGS
from forerun.streams import stream
from forerun.units import HOUR, MINUTE, format_duration, parse_duration

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_REQUIRED_PLACEHOLDERS = ("input", "output", "seconds")
_OPTIONAL_PLACEHOLDERS = ("time", "member", "seed", "forcing")
# A word that begins as a shell's redirection, pipe, separator or variable does.
_SHELL_SYNTAX = re.compile(r"\d?[<>|&;]|\$[\w({]")
# A seed is below this, to fit the signed 32-bit integer of a program in C or Fortran.
_SEED_LIMIT = 2**31
# Without a timeout, a run is taken to hang once it lasts this many times as long as the slowest so far. A
# smaller factor would notice a hang sooner, and might stop a sound run on a busy machine.
_PATIENCE = 30
# How much of the end of a failed run's log an error shows.
_LOG_LINES = 10
_LOG_BYTES = 4000
_LOG_NAME = "log.txt"


def words_of(run: str) -> list[str]:
    """Return a command's words, split as a shell would split them."""
    try:
        words = shlex.split(run)
    except ValueError as error:
        raise InputError(f"the command cannot be split into words: {error}") from None
    for word in words:
        if _SHELL_SYNTAX.match(word):
            raise InputError(
                f"the command passes through no shell, so '{word}' would do nothing: put it in a script"
            )
    return words


@dataclass
class _MemberRuns:
    """What the threads that run the members of one forecast share.

    Attributes:
        log_folder: Where the folder of a failed run is kept, or None to leave it where it is.
        process_groups: Those of the programs that are running.
        stopped: Whether the forecast is over or has been given up.
    """

    log_folder: str | None
    process_groups: set[int] = field(default_factory=set)
    stopped: bool = False

    def stop(self) -> None:
        """End the programs that are running. Any that a thread starts after this is ended at once."""
        self.stopped = True
        for group in self.process_groups.copy():
            _kill(group)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProgramModel(UserModel):
    """A model whose every forecast is one run of a program, in the working directory, for each lead.

    Attributes:
        words: The command, with its placeholders.
        template: The file that each input is a copy of, with the member's values in place of its own.
        first: The state in it.
        timeout: The seconds after which a run is taken to hang. By default it comes from ``runs``.
        at_once: How many members run side by side.
        runs: The wall-clock seconds of the slowest run so far, for each length of run in the model's seconds.
    """

    words: Sequence[str]
    template: Path
    first: Array
    timeout: int | None = None
    at_once: int = 1
    runs: dict[int, float] = field(default_factory=dict)

    @property
    def takes_forcing(self) -> bool:
        return any("{forcing}" in word for word in self.words) and "forcing" not in self.parameters

    def forced_by(self, forcing: Forcing) -> Self:
        if "forcing" in self.parameters:
            raise InputError("the command cannot have both a forcing and a parameter 'forcing': rename that")
        if not self.takes_forcing:
            raise InputError("the command lacks {forcing}, which stands for the file that holds it")
        return replace(self, forcing=forcing)

    def initial_state(self, generator: np.random.Generator) -> Array:
        return self.space.clip(self.first.copy())

    def integrate_each(self, states: Array, steps: Indices, constants: Mapping[str, Array]) -> Array:
        """Return the ``(lead, member, size)`` states after some numbers of steps.

        Each run of the program takes one member from one lead to the next.
        """
        if self.takes_forcing and self.forcing is None:
            raise InputError("the command has {forcing}, and the model has none: name its files")
        forecasts = np.empty((len(steps), *states.shape))
        members = self.moment.numbers(len(states))
        if not self.moment.is_spin_up:
            self.require_forcing(self.moment.time, self.moment.time + int(steps.max(initial=0)) * self.step)
        runs = _MemberRuns(log_folder=LOGS.get())

        def forecast_member(row: int) -> None:
            own_constants = {name: float(values[row]) for name, values in constants.items()}
            state = self.space.clip(states[row])
            steps_done = 0
            for lead, steps_wanted in enumerate(steps.tolist()):
                if steps_wanted > steps_done:
                    of_run = self._run_placeholders(int(members[row]), steps_done, steps_wanted)
                    state = self._run(state, {**self.parameters, **own_constants, **of_run}, runs)
                forecasts[lead, row] = state
                steps_done = steps_wanted

        pool = ThreadPoolExecutor(self.at_once)
        try:
            if self.at_once > 1:
                list(pool.map(forecast_member, range(len(states))))
            else:
                for row in range(len(states)):
                    forecast_member(row)
        finally:  # After a failure or an interrupt, the other members are stopped.
            runs.stop()
            pool.shutdown(cancel_futures=True)
        return forecasts

    def _run_placeholders(self, member: int, from_step: int, to_step: int) -> dict[str, int]:
        """Return the time, the length and the seed of a member's run between two steps of a forecast."""
        start = self.moment.time + from_step * self.step
        noise = stream(self.moment.seed, self.moment.run, start // self.step, member)
        return {
            "time": start,
            "seconds": (to_step - from_step) * self.step,
            "member": member,
            "seed": int(noise.integers(1, _SEED_LIMIT)),
        }

    def _run(self, state: Array, placeholders: Mapping[str, Any], runs: _MemberRuns) -> Array:
        """Run the program once, on files in a folder of its own, which is kept only if the run fails."""
        member = placeholders["member"]
        folder = Path(tempfile.mkdtemp(prefix=f"member{member}-time{placeholders['time']}-"))
        values = {**placeholders, "input": folder / "input.nc", "output": folder / "output.nc"}
        if self.forcing is not None:
            values["forcing"] = folder / "forcing.nc"
        words = [_PLACEHOLDER.sub(lambda found: str(values[found[1]]), word) for word in self.words]
        try:
            write_state(values["input"], self.template, self.space, state)
            if self.forcing is not None:
                span = values["time"], values["time"] + values["seconds"]
                write_forcing(values["forcing"], self.forcing, *span, spin_up=self.moment.is_spin_up)
            self._execute(words, values["seconds"], folder / _LOG_NAME, runs)
            state = read_state(values["output"], self.space)
        except (InputError, OSError) as error:
            if runs.stopped:  # It was ended for another member's failure, which is the one to tell.
                shutil.rmtree(folder)
                raise
            log = _keep(folder, runs.log_folder) / _LOG_NAME
            raise MemberError(
                f"member {member} failed: {self.words[0]} {error}. Mend the cause and run again: all that is "
                f"finished is kept. Its input lies beside its log, {log}, which {_ending_of(log)}"
            ) from None
        shutil.rmtree(folder)
        return self.space.clip(state)

    def _execute(self, words: list[str], model_seconds: int, log: Path, runs: _MemberRuns) -> None:
        """Start the program and wait for its end. An error's message follows the program's name."""
        limit = self._time_limit(model_seconds)
        began = time.monotonic()
        process = _start(words, log)
        runs.process_groups.add(process.pid)
        # A timer, since waiting with a timeout would poll, and be slow to notice a short run's end.
        timer = threading.Timer(0 if runs.stopped else limit, _kill, [process.pid])
        timer.daemon = True
        timer.start()
        status = process.wait()
        timer.cancel()
        runs.process_groups.discard(process.pid)
        took = time.monotonic() - began

        if status != 0 and took >= limit:
            raise InputError(
                f"hung, and was stopped after {format_duration(limit)}; if it is only slow, set model.timeout"
            )
        if status > 0:
            raise InputError(f"ended with status {status}")
        if status < 0:
            raise InputError(f"was killed: {signal.strsignal(-status)}")
        self.runs[model_seconds] = max(self.runs.get(model_seconds, 0), took)

    def _time_limit(self, model_seconds: int) -> int:
        """Return the clock's seconds after which a run of some length is taken to hang."""
        if self.timeout:
            return self.timeout
        earlier = self.runs.copy()  # Other threads add to it.
        if not earlier:
            return HOUR
        # A longer run takes longer in proportion. A shorter one may take as long, since starting has a cost.
        expected = max(took * max(model_seconds / length, 1) for length, took in earlier.items())
        return max(round(_PATIENCE * expected), MINUTE)


def _start(words: list[str], log: Path) -> subprocess.Popen[bytes]:
    """Start a program in a process group of its own, so that whatever it starts can be ended with it."""
    with log.open("wb") as file:
        try:
            return subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.STDOUT, process_group=0
            )
        except OSError as error:
            raise InputError(f"could not be started: {error.strerror}") from None


def _kill(group: int) -> None:
    with suppress(OSError):
        os.killpg(group, signal.SIGKILL)


def _keep(folder: Path, log_folder: str | None) -> Path:
    """Move a failed run's folder into the folder of logs, if there is one, and return where it then is.

    On a cluster, the user cannot reach the temporary folder of the node that ran it.
    """
    if not log_folder:
        return folder
    Path(log_folder).mkdir(parents=True, exist_ok=True)
    return Path(shutil.move(folder, Path(log_folder).absolute() / folder.name))


def _ending_of(log: Path) -> str:
    """Return the end of a sentence that shows a log's last lines."""
    content = log.read_bytes() if log.exists() else b""
    lines = content[-_LOG_BYTES:].decode(errors="replace").splitlines()
    if not lines:
        return "is empty."
    return "\n  ".join(["ends:", *lines[-_LOG_LINES:]])


def command_model(
    run: str,
    initial: str | Path,
    time_step: str,
    *,
    variables: Sequence[str] = (),
    geometry: Geometry | None = None,
    parameters: Mapping[str, Any] | None = None,
    timeout: str | None = None,
    at_once: int = 1,
) -> ProgramModel:
    """Return the model of a program. The arguments mean what the keys of ``model: {kind: command}`` do."""
    words = words_of(run)
    parameters = dict(parameters or {})
    _check_placeholders(words, parameters)
    if shutil.which(words[0]) is None:
        raise InputError(
            f"there is no program '{words[0]}' that can be run: build it, and name one here as ./NAME"
        )
    step_seconds = parse_duration(time_step)
    require(at_once=at_once, time_step=step_seconds, least=1, whole=True)

    with naming(initial):
        state = read_first_state(Path(initial), variables)
        space = dataset_space(state, geometry)
    first = space.join({name: state[name].to_numpy().astype(np.float64) for name in space.variables})
    return ProgramModel(
        time_step=step_seconds,
        layout=space,
        parameters=parameters,
        words=words,
        template=Path(initial).absolute(),
        first=first,
        timeout=parse_duration(timeout) if timeout else None,
        at_once=at_once,
    )


def _check_placeholders(words: Sequence[str], parameters: Collection[str]) -> None:
    """Refuse a command with a placeholder that has no value, or without one that the program needs."""
    used = {name for word in words for name in _PLACEHOLDER.findall(word)}
    required = {*_REQUIRED_PLACEHOLDERS, *parameters}
    offered = [*_REQUIRED_PLACEHOLDERS, *_OPTIONAL_PLACEHOLDERS, *parameters]
    unknown = sorted(used.difference(offered))
    if unknown:
        raise InputError(
            f"the command has {{{unknown[0]}}}, which is not offered. {suggest(unknown[0], offered)}"
        )
    lacking = sorted(required - used)
    if lacking:
        raise InputError(
            f'the command lacks {{{lacking[0]}}}: write it as "PROGRAM {{input}} {{output}} {{seconds}}"'
        )

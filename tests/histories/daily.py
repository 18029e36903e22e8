"""A daily study whose files come late, twice, corrected or garbled.

The fresh workspace gets one clean file for each day, with the values that should stand. A plain model of the
manual's rules says which those are. By them a file that is deleted still counts, and one that is withdrawn
does not.
"""

import json
import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr
from archives import HOUR, archive
from studies import workspace, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.store.results import Results
from forerun.store.zarr_files import check_store
from histories.runs import History, fork, succeeded

DAYS, HOURS, STATIONS = 8, (0, 3, 6, 9), 3
FORECASTS, TABLE = archive(0, starts=DAYS, hours=list(HOURS), stations=STATIONS, members=5, bias=1)
# A lead at the next day's 06 UTC gives each start a next run.
_NEXT_DAY = FORECASTS.isel(lead=[2]).roll(init=-1).assign_coords(lead=FORECASTS["lead"][[2]] + 24 * HOUR)
FORECASTS = xr.concat([FORECASTS, _NEXT_DAY.roll(member=1, station=1)], "lead")
OTHER_SOURCE = archive(1, starts=DAYS, hours=list(HOURS), stations=STATIONS, members=2)[0]
SOURCES = {"first": {"files": "in/f*"}, "other": {"files": "in/s*"}}
SETTINGS = {
    "update": [{"after": "3h"}, {"after": "0h"}, {"after": "3h", "damping": 0.5}],
    "keep_learning": [False, True],
    "train_until": ["2021-07-04T12:00", "2021-07-05T12:00"],
    "variables": [[], ["t2m"]],
}


@dataclass(frozen=True)
class Value:
    """What was added to a start's or an hour's true values, and the place in line of that version."""

    added: float
    arrived: int


def write_file(path, values):
    """Write some starts by day, or some reports by (day, hour)."""
    if path.suffix == ".nc":
        source = OTHER_SOURCE if path.name.startswith("s") else FORECASTS
        starts = [source.isel(init=[day]).copy(deep=True) for day in sorted(values)]
        for start, day in zip(starts, sorted(values), strict=True):
            start["t2m"].values += values[day].added
        xr.concat(starts, "init").to_netcdf(path)
        return
    hours = []
    for (day, hour), value in values.items():
        first = STATIONS * (len(HOURS) * day + HOURS.index(hour))
        rows = TABLE[first : first + STATIONS]
        hours.append(rows.assign(t2m=rows["t2m"] + value.added))
    pd.concat(hours).to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M")


def day_of(key):
    return key if isinstance(key, int) else key[0]


class Daily(History):
    changes = ("arrive", "arrive", "grow", "repeat", "correct", "correct", "garble", "mislabel", "edit")
    changes += ("remove", "withdraw")
    wanted = ("results/tiny/latest.nc", "results/tiny/scores.csv")

    def __init__(self, parent, seed):
        super().__init__(parent, seed)
        self.settings = {key: values[0] for key, values in SETTINGS.items()}
        self.count = 0
        self.garbled = set()
        self.withdrawn = []
        # By name, each file's last good version. One table is late, and the others lack their last hour.
        late = self.chance.choice([1, 4])
        self.beginning = f"daily-late{late}"
        self.files = {f"f{day}.nc": {day: Value(0, 0)} for day in range(6)}
        # Half of the histories have a second source, which is late for the newest start.
        self.sources = "fs" if late == 4 else "f"
        if "s" in self.sources:
            self.files |= {f"s{day}.nc": {day: Value(0, 0)} for day in range(5)}
        for day in sorted(set(range(6)) - {late}):
            self.files[f"o{day}.csv"] = {(day, hour): Value(0, 0) for hour in HOURS[:-1]}

    def standing(self, letter):
        """Return the values that should be in use in one kind of file: those that arrived last."""
        held = [each for name, values in self.files.items() if name[0] == letter for each in values.items()]
        return dict(sorted(held, key=lambda each: each[1].arrived))

    def write(self, folder):
        forecasts = SOURCES if "s" in self.sources else "in/f*"
        study = {"forecasts": forecasts, "observations": "in/o*", "wait": "0h", **self.settings}
        if folder.exists():
            write_study(folder, study | {"withdrawn": self.withdrawn})
            return
        (workspace(folder, study) / "in").mkdir()
        for letter, suffix in (("f", ".nc"), ("s", ".nc"), ("o", ".csv")):
            standing = dict(sorted(self.standing(letter).items()))
            for day in set(map(day_of, standing)):
                own = {key: value for key, value in standing.items() if day_of(key) == day}
                write_file(folder / "in" / f"{letter}{day}{suffix}", own)

    def _send(self, name, added):
        """Write a file with a clock that is wrong, and have the study see it."""
        self.count += 1
        if f"in/{name}" in self.withdrawn:
            name = self._new_name(name)
        of_its_kind = (each for other, each in self.files.items() if other[0] == name[0])
        twins = (each for each in of_its_kind if {k: v.added for k, v in each.items()} == added)
        known = next(twins, self.files.get(name, {}))
        self.files[name] = {
            key: known[key] if key in known and known[key].added == each else Value(each, self.count)
            for key, each in added.items()
        }
        self.garbled.discard(name)
        path = self.folder / "in" / name
        before = path.stat().st_mtime if path.exists() else 0
        write_file(path, self.files[name])
        clock = self.chance.choice([before, time.time() - 86400, time.time() + 3600, time.time()])
        os.utime(path, (clock, clock))
        self._look(name)

    def _look(self, name):
        self.events.append(f"({name})")
        self.failures += not succeeded(fork(self._plan))

    def _plan(self):
        """Do what a run does before its first job."""
        os.chdir(self.folder)
        logging.disable()
        plan_folder(Path("results/tiny"))

    def _any_file(self):
        name = self.chance.choice(sorted(self.files))
        return name, {key: value.added for key, value in self.files[name].items()}

    def _new_name(self, like):
        return f"{like[0]}{self.chance.choice('!~')}{self.count}.{like.rpartition('.')[2]}"

    def arrive(self):
        """A start or a day's table that is not there yet, in any order."""
        starts = [
            f"{kind}{day}.nc"
            for kind in self.sources
            for day in range(DAYS)
            if day not in self.standing(kind)
        ]
        tables = [f"o{day}.csv" for day in range(DAYS) if (day, 0) not in self.standing("o")]
        if starts + tables:
            name = self.chance.choice(starts + tables)
            day = int(name[1])
            self._send(name, {day: 0} if name in starts else {(day, hour): 0 for hour in HOURS[:-1]})

    def grow(self):
        """A table gains an hour, or a file of forecasts a start."""
        name, added = self._any_file()
        last = max(map(day_of, added))
        key = min(max(self.standing(name[0])) + 1, DAYS - 1) if name.endswith(".nc") else (last, HOURS[-1])
        self._send(name, {key: 0} | added if name.endswith(".nc") else added | {key: added.get(key, 0)})

    def repeat(self):
        name, added = self._any_file()
        self._send(self._new_name(name), added)

    def correct(self):
        """Some of a file's values change, or change back: in place, or under a new name."""
        name, added = self._any_file()
        key = self.chance.choice(sorted(added))
        added[key] = self.chance.choice([each for each in (0, 0.25, 0.5) if each != added[key]])
        self._send(self.chance.choice([name, self._new_name(name)]), added)

    def garble(self):
        name, _ = self._any_file()
        path = self.folder / "in" / name
        if not path.exists():
            return
        whole = path.read_bytes()
        noise = b"\0" + self.chance.randbytes(200)
        path.write_bytes(self.chance.choice([whole[: len(whole) // 2].rstrip(), b"", noise]))
        self.garbled.add(name)
        self._look(name)

    def remove(self):
        """A file is deleted, as a full disk demands."""
        name, _ = self._any_file()
        (self.folder / "in" / name).unlink(missing_ok=True)
        self.garbled.discard(name)
        self._look(name)

    def withdraw(self):
        """A table, which may be deleted already, is taken out of the study."""
        name = self.chance.choice(sorted(name for name in self.files if name.startswith("o")))
        del self.files[name]
        self.garbled.discard(name)
        self.withdrawn.append(f"in/{name}")
        self.write(self.folder)
        self._look(name)

    def mislabel(self):
        """A table in units that cannot be a temperature's."""
        name = f"o-wrong{len(self.events)}.csv"
        rows = TABLE[STATIONS * len(HOURS) * self.chance.randrange(6) :][: 2 * STATIONS]
        rows.assign(t2m=len(self.events)).rename(columns={"t2m": "t2m (m/s)"}).to_csv(
            self.folder / "in" / name, index=False
        )
        self._look(name)

    def edit(self):
        key = self.chance.choice(list(SETTINGS))
        self.settings[key] = self.chance.choice(
            [each for each in SETTINGS[key] if each != self.settings[key]]
        )
        self.events.append(f"({key})")
        self.write(self.folder)

    def targets(self):
        return [self.chance.choice(self.wanted), *self.wanted, "results/tiny/train_update/standard.zarr"]

    def stores(self):
        """Return those to compare. Which starts share a block depends on how they came."""
        return ["train_update/standard", *Results.read(self.root).stores(lambda role: role == "verify")]

    def compare_results(self, fresh):
        assert len((fresh / "scores.csv").read_text().splitlines()) > 1
        assert (self.root / "scores.csv").read_bytes() == (fresh / "scores.csv").read_bytes()
        ours, theirs = (forerun.read_forecasts(root / "latest.nc").load() for root in (self.root, fresh))
        xr.testing.assert_equal(ours, theirs)
        named = {each["file"] for each in json.loads((self.root / "latest.json").read_text())["rejected"]}
        assert {f"in/{name}" for name in self.garbled} <= named

    def compare_stores(self, fresh):
        trained = (check_store(root / "train_update/standard.zarr") for root in (self.root, fresh))
        assert len({each["forerun_digest"] for each in trained}) == 1
        ours, theirs = (Results.read(root).cases() for root in (self.root, fresh))
        assert ours.keys() == theirs.keys()
        for subject in ours:
            xr.testing.assert_equal(ours[subject], theirs[subject])

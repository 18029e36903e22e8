"""Quality flags: which variables they describe, and which values they condemn.

CF gives a flag's meanings as words (section 3.5). ARM, QARTOD, Argo and MADIS have conventions of their own.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import some_of
from forerun.formats.gridded.lazy import lazy

Verdict = Literal["good", "bad", "unclear"]

# How a flag is named after its variable, where no attribute links the two.
_NAMES = (
    *("qc_{}", "{}_qc", "{}_qc_agg", "{}_qc_flag", "{}_flag", "{}_flags", "flag_{}", "{}_quality"),
    *("{}_quality_flag", "{}_quality_control", "{}_qartod_results"),
)
# Flags with these names describe all that a file has.
_OF_ALL = ("qc", "qc_flag", "quality_flag", "quality_flags", "position_qc")
_SOUNDS_LIKE_A_FLAG = re.compile(r"(?<![a-z])(qc|flags?|quality|qartod)(?![a-z])", re.IGNORECASE)
_FAULT = (
    r"(?:bad|fail\w*|suspect\w*|suspicious|erro\w+|invalid|reject\w*|questionable|doubtful|dubious|wrong"
    r"|missing|spikes?|stuck|fault[sy]?|malfunction\w*|nonfunctional|unusable|poor|incorrect"
    r"|out ?(?:of|side) .*?range)"
)
_DENIED_FAULT = re.compile(
    rf"\b(no|not|non|without|free of) ((a|any|known|sensor|instrument|gross) )?{_FAULT}( n?or {_FAULT})*\b"
    rf"|\b{_FAULT} (free|absent|not (detected|found|present)|(test|check) (pass\w*|ok))\b"
    rf"|(?<!not )\bpass\w* {_FAULT} (test|check)\b"
)
# The words of a meaning are tried in this order, so that "not_good" is bad.
_VERDICTS: tuple[tuple[Verdict, re.Pattern[str]], ...] = (
    ("good", re.compile(r"\b(no|not) (qc|quality|evaluated|checked|tested|applied)\b")),
    ("bad", re.compile(r"\bnot (good|ok|valid|usable|passed)\b|\bdo not use\b")),
    ("bad", re.compile(rf"\b{_FAULT}\b")),
    ("bad", re.compile(r"\b(below|above|beyond|than|exceeds?) (the )?valid\b")),
    ("good", re.compile(r"\b(good|pass\w*|ok|valid|correct\w*|accept\w*|verified|unchecked|unknown|best)\b")),
)
# IOOS's Manual for the Use of Real-Time Oceanographic Data Quality Control Flags.
_QARTOD = {1: "pass", 2: "not_evaluated", 3: "suspect", 4: "fail", 9: "missing"}
# MADIS's data descriptors, in variables such as temperatureDD.
_MADIS = {"Z": "no_qc", "C": "pass", "S": "pass", "V": "verified", "G": "good"}
_MADIS |= {"X": "rejected", "Q": "questionable", "B": "bad"}
# Reference table 2 of the Argo User's Manual, which OceanSITES shares.
_ARGO = {0: "no_qc", 1: "good", 2: "probably_good", 3: "probably_bad", 4: "bad", 9: "missing"}
_ARM_ASSESSMENT = re.compile(r"(?:qc_)?(?P<kind>bit|flag)_(?P<number>\d\d?)_assessment")


class FlagState(NamedTuple):
    """One thing that a flag can say. It does where ``flag & mask == value``, or without a mask, equals it."""

    value: int | str
    mask: int | None
    meaning: str
    verdict: Verdict

    def holds(self, flags: Array) -> Mask:
        if flags.dtype.kind not in "fiub":
            return np.asarray(np.char.strip(flags.astype(str)) == str(self.value))
        if isinstance(self.value, str):
            return np.zeros(flags.shape, bool)
        is_known = np.isfinite(flags)  # A flag that is missing says nothing.
        numbers = np.where(is_known, flags, 0).astype(np.int64)
        if self.mask is not None:
            numbers = numbers & self.mask
        return np.asarray(is_known & (numbers == self.value))


@dataclass(frozen=True)
class QualityFlag:
    """A variable that judges another's values. It has no ``states`` if the file does not explain it."""

    name: Hashable
    values: xr.Variable
    states: tuple[FlagState, ...]

    def can_say(self, verdict: Verdict) -> bool:
        return any(state.verdict == verdict for state in self.states)

    def says(self, verdict: Verdict, flags: Array) -> Mask:
        """Return where some of its values have a verdict."""
        found = np.zeros(flags.shape, bool)
        for state in self.states:
            if state.verdict == verdict:
                found |= state.holds(flags)
        return found


def quality_flags(dataset: xr.Dataset) -> dict[Hashable, list[QualityFlag]]:
    """Return the flags of each variable that has any. A flag of the time or the position is one of all."""
    by_lower_case = {str(name).lower(): name for name in dataset.variables}
    linked = {name: _flag_names(dataset, name, by_lower_case) for name in dataset.variables}
    own_flags = {flag for name in dataset.data_vars for flag in linked[name]}
    shared = [flag for name in dataset.coords for flag in linked[name]]
    shared += [by_lower_case[key] for key in _OF_ALL if key in by_lower_case]
    shared = [flag for flag in shared if flag not in own_flags]

    flags = {}
    for name in (*own_flags, *shared):
        variable = dataset.variables[name]
        flags[name] = QualityFlag(name, variable, _states(str(name), variable, dataset.attrs))
    found = {}
    for name, array in dataset.data_vars.items():
        names = dict.fromkeys([*linked[name], *shared])
        fitting = [flags[flag] for flag in names if set(flags[flag].values.dims) <= set(array.dims)]
        if fitting and name not in flags and array.dtype.kind in "fiu":
            found[name] = fitting
    return found


def _flag_names(dataset: xr.Dataset, name: Hashable, by_lower_case: Mapping[str, Hashable]) -> list[Hashable]:
    """Return the flags that a variable lists as ancillary, or that are named after it."""
    attrs = dataset.variables[name].attrs
    names: list[Hashable] = []
    for listed in str(attrs.get("ancillary_variables", "")).replace(",", " ").split():
        if (
            listed in dataset.data_vars
            and listed != name
            and _is_flag(listed, dataset.variables[listed].attrs)
        ):
            names.append(listed)
    for pattern in _NAMES:
        other = by_lower_case.get(pattern.format(name).lower())
        if other in dataset.data_vars and _holds_codes(dataset.variables[other]):
            names.append(other)
    if f"{name}DD" in dataset.data_vars and dataset.variables[f"{name}DD"].dtype.kind in "SUO":
        names.append(f"{name}DD")
    return list(dict.fromkeys(names))


def _holds_codes(variable: xr.Variable) -> bool:
    """Say whether a variable may be a flag. One of floats with units, such as ``air_quality``, is none."""
    stored_as_floats = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind == "f"
    return not stored_as_floats or str(variable.attrs.get("units", "1")) in ("", "1", "unitless")


def _is_flag(name: str, attrs: Mapping[Any, Any]) -> bool:
    return "flag_meanings" in attrs or bool(
        _SOUNDS_LIKE_A_FLAG.search(f"{name} {attrs.get('standard_name')}")
    )


def _states(name: str, flag: xr.Variable, global_attrs: Mapping[Any, Any]) -> tuple[FlagState, ...]:
    """Return what a flag can say, by the first convention that explains it."""
    states = _cf_states(flag.attrs) or _arm_states(flag.attrs)
    if not states and name.startswith("qc_"):
        states = _arm_states(global_attrs)
    description = f"{name} {flag.attrs.get('standard_name')} {flag.attrs.get('long_name')}".lower()
    known: Mapping[Any, str] = {}
    if re.search("qartod|aggregate_quality_flag|test_quality_flag", description):
        known = _QARTOD
    elif re.search(r"(argo|oceansites) reference table 2\b", str(flag.attrs.get("conventions")).lower()):
        known = _ARGO
    elif name.endswith("DD"):
        known = _MADIS
    return states or tuple(FlagState(value, None, word, verdict_of(word)) for value, word in known.items())


def _cf_states(attrs: Mapping[Any, Any]) -> tuple[FlagState, ...]:
    """Return the states of ``flag_meanings``, with ``flag_values``, ``flag_masks`` or both."""
    meanings = [str(each) for each in _listed(attrs.get("flag_meanings"))]
    masks = [_code(each) for each in _listed(attrs.get("flag_masks"))]
    values = [_code(each) for each in _listed(attrs.get("flag_values"))] or masks
    # ARM's toolkit describes each test in flag_meanings, and judges it here.
    assessments = [str(each) for each in _listed(attrs.get("flag_assessments"))] or meanings
    if not len(values) == len(meanings) == len(assessments) or len(masks) not in (0, len(values)):
        return ()
    states = []
    for number, value in enumerate(values):
        mask = masks[number] if masks else None
        if isinstance(mask, str):
            return ()
        states.append(FlagState(value, mask or None, meanings[number], verdict_of(assessments[number])))
    return tuple(states)


def _arm_states(attrs: Mapping[Any, Any]) -> tuple[FlagState, ...]:
    """Return the states of attributes such as ``bit_3_assessment = "Bad"``. ARM counts bits from 1."""
    states = []
    for key, assessment in attrs.items():
        found = _ARM_ASSESSMENT.fullmatch(str(key))
        if not found:
            continue
        number = int(found["number"])
        bit = 2 ** (number - 1) if found["kind"] == "bit" and 0 < number < 64 else None
        states.append(FlagState(bit or number, bit, str(assessment), verdict_of(str(assessment))))
    return tuple(states)


def verdict_of(meaning: str) -> Verdict:
    """Return what a meaning such as ``probably_good`` or ``SUSPECT`` says of a value."""
    words = re.sub(r"[^a-z]+", " ", meaning.lower())
    words = _DENIED_FAULT.sub("good", words)
    for verdict, pattern in _VERDICTS:
        if pattern.search(words):
            return verdict
    return "unclear"


def _listed(value: Any) -> list[Any]:
    """Return the items of an attribute, which is an array or a text with blanks or commas between them."""
    if value is None:
        return []
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return list(np.atleast_1d(value).tolist())


def _code(value: Any) -> int | str:
    """Return a flag's code as a whole number if it is one, also from CDL's ``4b``."""
    number = re.fullmatch(r"(-?\d+)(\.0*|[bs])?", str(value))
    return int(number[1]) if number else str(value)


def remarks_on_flags(flags: Mapping[Hashable, list[QualityFlag]]) -> list[str]:
    """Return what is done with some variables' flags, without reading their values."""
    distinct = {str(flag.name): flag for own in flags.values() for flag in own}
    used = [name for name, flag in distinct.items() if flag.can_say("bad")]
    unclear = [name for name, flag in distinct.items() if flag.can_say("unclear") or not flag.states]
    remarks = []
    if used:
        remarks.append(f"values that are flagged as bad in {some_of(used)} are missing")
    if unclear:
        remarks.append(f"not all flags in {some_of(unclear)} are understood, and values with those are kept")
    return remarks


def without_bad_values(variable: xr.Variable, flags: list[QualityFlag]) -> xr.Variable:
    """Return a lazy variable that is NaN wherever one of its flags says that it is bad."""
    judging = [flag for flag in flags if flag.can_say("bad")]
    if not judging:
        return variable
    dtype = np.result_type(variable.dtype, np.float32)
    read = partial(_read_good_values, variable, judging)
    return lazy(variable.dims, variable.shape, dtype, read, variable.attrs)


def _read_good_values(variable: xr.Variable, flags: list[QualityFlag], key: tuple[slice, ...]) -> Array:
    values = xr.DataArray(variable[key].compute())
    by_dim = dict(zip(variable.dims, key, strict=True))
    for flag in flags:
        own = flag.values.isel(by_dim, missing_dims="ignore")
        values = values.where(xr.DataArray(~flag.says("bad", own.to_numpy()), dims=own.dims))
    return values.to_numpy()

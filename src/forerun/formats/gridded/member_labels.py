"""The members of an ensemble that has a file for each, and no axis that numbers them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from forerun.errors import some_of
from forerun.formats.gridded.pieces import Piece
from forerun.formats.names import name_key
from forerun.progress import note

# The attributes that hold a member's number, as ``name_key`` gives them.
MEMBER_ATTRIBUTES = (
    *("realization", "realisation", "realizationindex", "member", "memberid", "membernumber", "ensmember"),
    *("ensemblemember", "ensemblemembernumber", "perturbationnumber", "gribperturbationnumber", "gribnumber"),
)
# A member in a path: mem001, member_3, NOAA's gec00 and gep01, SREF's n1, CMIP's r1i1p1, or a control.
_IN_PATH = re.compile(
    r"(?:(?P<word>member|memb?|mbr|ensemble|ens|reali[sz]ation|pert|r(?=\d+i\d)"
    r"|(?<![a-z\d])(?:ge[cp]|mb|pf|[cemnp]))[_=.-]?(?P<number>\d{1,4})(?:i\d+p\d+(?:f\d+)?)?"
    r"|(?<![a-z\d])(?P<control>control|ctr?l|cntl|cf)\d*)"
    r"(?![a-z\d])",
    re.IGNORECASE,
)


def stated_member(dataset: xr.Dataset) -> int:
    """Return the number that the attributes give to a dataset's only member, and 0 if they give none."""
    for attrs in (dataset.attrs, *(array.attrs for array in dataset.data_vars.values())):
        for key, value in attrs.items():
            if name_key(key) not in MEMBER_ATTRIBUTES:
                continue
            number = re.fullmatch(r"[a-z_ ]*(\d{1,6})(\.0)?", str(value), re.IGNORECASE)
            if number:
                return int(number[1])
    return 0


def numbered_by_path(pieces: Sequence[Piece]) -> list[Piece]:
    """Return pieces with the members that their paths name, if only that tells their fields apart."""
    labels = {label for piece in pieces for label in piece.labels.members.tolist()}
    sources = list(dict.fromkeys(piece.source for piece in pieces))
    if len(labels) > 1 or len(sources) < 2:
        return list(pieces)
    for numbers in _numberings(sources):
        if len(set(numbers.values())) > 1 and _overlap(pieces, {}) and not _overlap(pieces, numbers):
            members = [str(number) for number in sorted(set(numbers.values()))]
            note(f"The files are taken as the members {some_of(members)}, by their paths.")
            return [_as_member(piece, numbers[piece.source]) for piece in pieces]
    return list(pieces)


def name_different_members(paths: Sequence[str]) -> bool:
    """Say whether some paths have members' numbers, as ``gep01.nc`` and ``gep02.nc`` do, that differ."""
    return any(len(set(numbers.values())) > 1 for numbers in _numberings(paths))


def _numberings(sources: Sequence[str]) -> list[dict[str, int]]:
    """Return each way to number all the paths: by their last mention of a member, their last but one, ..."""
    common = set.intersection(*(set(source.split("/")) for source in sources))
    own_parts = ["/".join(part for part in source.split("/") if part not in common) for source in sources]
    mentions = [list(_IN_PATH.finditer(parts))[::-1] for parts in own_parts]
    numberings = []
    for same_place in zip(*mentions, strict=False):
        has_pairs = any(str(found["word"]).lower() == "n" for found in same_place)
        numbers = [_number(found, has_pairs) for found in same_place]
        # After a single letter, numbers that do not count may be percentiles or pressures: p10, p50, p850.
        is_letter = any(len(found["word"] or "") == 1 for found in same_place)
        if has_pairs or not is_letter or 1 in np.diff(np.unique(numbers)):
            numberings.append(dict(zip(sources, numbers, strict=True)))
    return numberings


def _number(found: re.Match[str], has_pairs: bool) -> int:
    """Return a member's number. A control is 0, and negative and positive pairs are 2n − 1 and 2n."""
    if found["control"]:
        return 0
    number = int(found["number"])
    if not has_pairs:
        return number
    return 2 * number - 1 if found["word"].lower() == "n" else 2 * number


def _overlap(pieces: Sequence[Piece], numbers: dict[str, int]) -> bool:
    """Say whether two files have one field, if they are the members with these numbers."""
    owners: dict[object, str] = {}
    for piece in pieces:
        variable = (piece.name, *piece.kinds.values(), numbers.get(piece.source))
        for field in product(piece.labels.starts.tolist(), piece.labels.leads.tolist()):
            if owners.setdefault((variable, field), piece.source) != piece.source:
                return True
    return False


def _as_member(piece: Piece, number: int) -> Piece:
    return replace(piece, labels=piece.labels._replace(members=np.array([number])))

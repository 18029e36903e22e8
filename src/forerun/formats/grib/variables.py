"""Sort the GRIB fields of all files into variables, by settling their members, periods, names and levels."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from forerun.formats.grib import codes
from forerun.formats.grib.index import GribField
from forerun.formats.gridded.pieces import Piece
from forerun.progress import note

# ECMWF's gusts and extreme temperatures are named for their period, which grows with the lead. So the gusts
# 10fg, 10fg3 and 10fg6, which cfgrib calls fg10, fg10_3 and fg10_6, are one family.
_NAMED_FOR_PERIOD = re.compile(r"(?P<family>fg10|m[xn]2t)_?\d+")


class _GribLevel(NamedTuple):
    """ecCodes' ``typeOfLevel`` and ``level``."""

    kind: str
    value: str


_SURFACE = _GribLevel("surface", "0")


def grib_pieces(fields: Sequence[GribField]) -> list[Piece]:
    """Return the fields of all files as pieces, whose members, names and levels are made consistent.

    Two fields then have the same labels only if they are the same field, whichever edition or file they came
    from.
    """
    if _members_share_numbers(fields):
        fields = [_renumbered(field) for field in fields]

    kept = []
    for rivals in _grouped(fields, by=_slot):
        kept += _of_one_period(rivals)
    _note_remarks(kept)

    pieces = []
    for family in _grouped(kept, by=_family_name):
        for variable in _grouped(_under_one_name(family), by=lambda field: field.piece.name):
            pieces += _with_distinct_levels(variable)
    return pieces


def _grouped(fields: Sequence[GribField], by: Callable[[GribField], Hashable]) -> list[list[GribField]]:
    """Return the groups of fields for which a function gives the same, in the order of their first fields."""
    groups: defaultdict[Hashable, list[GribField]] = defaultdict(list)
    for field in fields:
        groups[by(field)].append(field)
    return list(groups.values())


def _slot(field: GribField) -> Hashable:
    """Return what sets a field's place in the ensemble: its variable, level, start, lead and member."""
    piece = field.piece
    starts, leads, members = piece.labels
    return (piece.name, *piece.kinds.values(), field.layer, starts[0], leads[0], members[0])


def _members_share_numbers(fields: Sequence[GribField]) -> bool:
    """Say whether one number stands for two controls, or for a negative and a positive perturbation."""
    pair = {codes.NEGATIVELY_PERTURBED, codes.POSITIVELY_PERTURBED}
    controls = {codes.HIGH_RESOLUTION_CONTROL, codes.LOW_RESOLUTION_CONTROL}
    for rivals in _grouped(fields, by=_slot):
        member_types = {field.member_type for field in rivals}
        if pair <= member_types or controls <= member_types:
            return True
    return False


def _renumbered(field: GribField) -> GribField:
    """Return a field with a member's number that is its own.

    The negative and the positive perturbation n become 2n − 1 and 2n. Of the two controls, which are both
    numbered 0, the one at low resolution becomes −1.
    """
    number = field.piece.labels.members
    if field.member_type == codes.LOW_RESOLUTION_CONTROL:
        members = number - 1
    elif field.member_type == codes.NEGATIVELY_PERTURBED:
        members = 2 * number - 1
    else:
        members = 2 * number
    labels = field.piece.labels._replace(members=members)
    return field._replace(piece=replace(field.piece, labels=labels))


def _of_one_period(rivals: list[GribField]) -> list[GribField]:
    """Choose among the fields of one slot, where a model gives a parameter over several periods.

    Of sums the longest is kept, which is usually the total since the start. Otherwise the shortest is.
    """
    begins = [period.begin for field in rivals for period in field.piece.periods.values()]
    if len(set(begins)) < 2:
        return rivals
    is_sum = rivals[0].piece.attrs["GRIB_stepType"] == "accum"
    wanted = min(begins) if is_sum else max(begins)
    which = "longest" if is_sum else "shortest"
    remark = f"of several periods that end at one lead, only the {which} is read"
    chosen = [field for field, begin in zip(rivals, begins, strict=True) if begin == wanted]
    return [field._replace(remarks=(*field.remarks, remark)) for field in chosen]


def _note_remarks(fields: Sequence[GribField]) -> None:
    """Tell each remark once, with the variables that it concerns."""
    names: defaultdict[str, set[str]] = defaultdict(set)
    for field in fields:
        for remark in field.remarks:
            names[remark].add(field.piece.name)
    for remark, concerned in names.items():
        note(f"{', '.join(sorted(concerned))}: {remark}.")


def _family_name(field: GribField) -> str:
    return family_of(field.piece.name)


def family_of(name: str) -> str:
    """Return a name without any period in it: ``fg10`` for ``fg10_3``."""
    found = _NAMED_FOR_PERIOD.fullmatch(name)
    return found["family"] if found else name


def _under_one_name(family: list[GribField]) -> list[GribField]:
    """Give a family's fields its shortest name, unless two of its names come at the same lead."""
    for at_one_lead in _grouped(family, by=lambda field: field.lead):
        if len({field.piece.name for field in at_one_lead}) > 1:
            return family
    names = sorted({field.piece.name for field in family})
    shortest = min(names, key=len)
    return [field._replace(piece=replace(field.piece, name=shortest)) for field in family]


def _with_distinct_levels(fields: list[GribField]) -> list[Piece]:
    """Return one parameter's pieces, relabelled so that each surface has one level, and no two share one."""
    # Pieces with periods go first: the first gives the attributes, and an accumulation at lead 0 has none.
    fields = sorted(fields, key=lambda field: not field.piece.periods)

    if _levels_hide_layers(fields):
        return [_named_for_its_layer(field) for field in fields]

    # GRIB 1 calls 2 m, sea level and the whole column the surface. Fields of GRIB 2 may tell which is meant.
    grib2_levels = {_level(field) for field in fields if field.edition == "2"}
    if len(grib2_levels) == 1:
        (meant,) = grib2_levels
        if not meant.kind.startswith(("isobaric", "hybrid")):
            return [_at_level(field, meant) if _level(field) == _SURFACE else field.piece for field in fields]
    return [field.piece for field in fields]


def _levels_hide_layers(fields: list[GribField]) -> bool:
    """Say whether ecCodes gives one level to different surfaces, as it does to thin layers of soil."""
    for same_level in _grouped(fields, by=lambda field: (field.edition, _level(field))):
        if len({field.layer for field in same_level}) > 1:
            return True
    return False


def _level(field: GribField) -> _GribLevel:
    return _GribLevel(field.piece.kinds["GRIB_typeOfLevel"], field.piece.kinds["GRIB_level"])


def _named_for_its_layer(field: GribField) -> Piece:
    """Return a piece that is told from others by its exact layer. A height or a pressure stays a number."""
    kind, _ = _level(field)
    piece = _at_level(field, _GribLevel(kind, field.layer))
    return replace(piece, attrs=field.piece.attrs) if kind in codes.LEVEL_TYPES else piece


def _at_level(field: GribField, level: _GribLevel) -> Piece:
    stated = {"GRIB_typeOfLevel": level.kind, "GRIB_level": level.value}
    piece = field.piece
    return replace(piece, kinds={**piece.kinds, **stated}, attrs={**piece.attrs, **stated})

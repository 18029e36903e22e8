"""The arguments that several commands share, and how their notes reach the terminal."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from forerun.errors import InputError
from forerun.progress import handled_by


def _table(help: str, metavar: str) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading the table", show_default=False)


Forecasts = Annotated[
    list[str],
    typer.Argument(help="GRIB, NetCDF, Zarr or a table: paths, addresses or a glob.", metavar="FORECASTS..."),
]
Observations = Annotated[
    str,
    typer.Argument(
        help="CSV, xlsx, METAR, BUFR or NetCDF: paths, addresses or a glob.", metavar="OBSERVATIONS..."
    ),
]
Output = Annotated[Path, typer.Option("--output", "-o", help="Ends in .zarr or .nc.", metavar="OUT")]
Variables = Annotated[
    list[str] | None, typer.Option("--variable", help="Keep only this one. Repeatable.", metavar="NAME")
]
Members = Annotated[
    int | None, typer.Option(help="Give a forecast that has one member so many. By default 21.", metavar="N")
]
# Inputs are texts, since they may be addresses, which ``Path`` would alter.
Trained = Annotated[str | None, typer.Option(help="The output of 'forerun train'.", metavar="PATH")]
Start = Annotated[
    str | None, typer.Option(help="Keep these starts: latest, a time, or FIRST..LAST.", metavar="TIME")
]
Box = Annotated[
    str | None, typer.Option(help="Keep the places in a box, such as 47,55,5,15.", metavar="S,N,W,E")
]
At = Annotated[
    str | None, typer.Option(help="The sites: their station, lat, lon and elevation.", metavar="TABLE")
]
Orography = Annotated[
    str | None, typer.Option(help="The model's ground, if the forecasts do not hold it.", metavar="FILE")
]
Every = Annotated[str | None, typer.Option(help="Write leads at this step, such as 1h.", metavar="STEP")]
ModelChanged = Annotated[
    list[str] | None,
    typer.Option(help="The first start of a new version of the model. Repeatable.", metavar="TIME"),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option(help="A station never to use, or a table of them. Repeatable.", metavar="STATION"),
]
Above = Annotated[
    list[str] | None, typer.Option(help="An event, such as tp=1mm. Repeatable.", metavar="NAME=THRESHOLD")
]
Below = Annotated[
    list[str] | None, typer.Option(help="An event, such as t2m=0degC. Repeatable.", metavar="NAME=THRESHOLD")
]
Derive = Annotated[
    list[str] | None,
    typer.Option(help="A further variable, such as 'tmax=max(t2m,day)'. Repeatable.", metavar="NAME=FORMULA"),
]
Decimal = Annotated[str | None, _table("The decimal mark, . or ,", "MARK")]
Encoding = Annotated[str | None, _table("Such as cp1250.", "NAME")]
Sheet = Annotated[str | None, _table("The sheet of a workbook.", "NAME")]
_TABLE_FLAGS = {
    "column": Annotated[
        list[str] | None,
        _table("The header of time, station, lat, lon or a variable. Repeatable.", "NAME=HEADER"),
    ],
    "units": Annotated[
        list[str] | None, _table("A variable's units in the table. Repeatable.", "NAME=UNITS")
    ],
    "period": Annotated[
        list[str] | None,
        _table("What a value covers: such as 1h, or start for totals. Repeatable.", "NAME=PERIOD"),
    ],
    "stations": Annotated[
        str | None, _table("A list of the stations' positions, heights and maxima.", "TABLE")
    ],
    "shift": Annotated[str | None, _table("Added to every time, such as 24h or -30min.", "DURATION")],
    "time_format": Annotated[
        str | None, _table("day-first, month-first, excel, unix, or such as '%d/%m/%y %H:%M'.", "FORMAT")
    ],
    "timezone": Annotated[
        str | None, _table("Of times that state none, such as Europe/Berlin. By default UTC.", "ZONE")
    ],
    "decimal": Decimal,
    "missing": Annotated[list[str] | None, _table("A further marker of missing values. Repeatable.", "TEXT")],
    "encoding": Encoding,
    "sheet": Sheet,
    "metar_month": Annotated[
        str | None, _table("Of METARs without a date, such as 2024-07, or current.", "MONTH")
    ],
    "layouts": Annotated[str | None, _table("A YAML file of further providers' layouts.", "FILE")],
    "start": Start,
    "box": Box,
}


def reading_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading its files. It finds them among its parameters."""

    @wraps(command)
    def with_flags(**given: Any) -> None:
        command(**{name: value for name, value in given.items() if name not in _TABLE_FLAGS})

    flags = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _TABLE_FLAGS.items()
    ]
    with_flags.__signature__ = Signature([*signature(command).parameters.values(), *flags])  # type: ignore[attr-defined]
    return with_flags


def pairs(texts: Sequence[str] | None, option: str) -> dict[str, str]:
    """Return the names and values of a repeated ``NAME=VALUE`` option."""
    found = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value) or name in found:
            raise InputError(f"{option} {text}: give NAME=VALUE, and each name once")
        found[name] = value
    return found


def table_options(given: dict[str, Any]) -> Any:
    """Return the ``TableOptions`` among a command's parameters."""
    from forerun.formats.tables.options import TableOptions

    names = ("time_format", "timezone", "decimal", "encoding", "sheet", "shift", "stations", "metar_month")
    plain = {name: given[name] for name in (*names, "layouts")}
    columns = pairs(given["column"], "--column")
    units = pairs(given["units"], "--units")
    return TableOptions(
        columns, units, missing=given["missing"] or (), periods=pairs(given["period"], "--period"), **plain
    )


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        typer.echo(record.getMessage())


@contextmanager
def showing_notes() -> Iterator[None]:
    """Print what the run assumes, uses and drops, and its progress."""
    with handled_by(_Echo()):
        yield

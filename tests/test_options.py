"""A message names an option as its reader would type it."""

import ast
import dataclasses
import io
import pickle
import re

import pandas as pd
import pytest
import yaml
from archives import archive, command
from studies import ROOT

import forerun
from forerun.engine.tables import table_keys
from forerun.options import FIELDS, Option, as_argument, as_flag, as_key

SOURCE = ROOT / "src/forerun"
TWO_MEANINGS = "time,t2m\n01/02/2021 00:00,1\n02/03/2021 00:00,2\n"


@pytest.mark.parametrize(
    ("option", "argument", "flag", "key"),
    [
        (Option("since"), "since=...", "--since", "table.since"),
        (Option("decimal", ","), "TableOptions(decimal=',')", "--decimal ,", 'table: {decimal: ","}'),
        (Option("allow_empty", True), "allow_empty=True", "--allow-empty", "table: {allow_empty: true}"),
        (
            Option("columns", {"time": "a b"}),
            "TableOptions(columns={'time': 'a b'})",
            "--column 'time=a b'",
            "table: {columns: {time: a b}}",
        ),
    ],
)
def test_each_reader_has_its_spelling(option, argument, flag, key):
    assert (as_argument(option), as_flag(option), as_key(option, "table")) == (argument, flag, key)


@pytest.mark.parametrize("value", ["day-first", "%d/%m/%y %H:%M", "+01:00", {"t2m": "a: b"}, (10, 50), 0.5])
def test_a_studys_spelling_is_yaml_that_sets_the_key(value):
    expected = list(value) if isinstance(value, tuple) else value
    found = yaml.safe_load(as_key(Option("key", value), "observing.table"))
    assert found == {"observing": {"table": {"key": expected}}}


@pytest.mark.parametrize("holder", FIELDS)
def test_the_fields_are_those_of_their_class(holder):
    assert FIELDS[holder] == tuple(field.name for field in dataclasses.fields(getattr(forerun, holder)))


def test_the_advice_for_a_frame_can_be_followed():
    frame = pd.read_csv(io.StringIO(TWO_MEANINGS))
    options = forerun.TableOptions(time_format="day-first")
    assert forerun.read_observations(frame, options)["time"].dt.month.tolist() == [2, 3]
    with pytest.raises(forerun.ForerunError, match="read_observations"):
        forerun.update(archive(0, starts=1)[0], frame, options=options)


def test_one_fault_is_told_to_a_program_a_command_and_a_study(tmp_path):
    path = tmp_path / "reports.csv"
    path.write_text(TWO_MEANINGS)
    with pytest.raises(forerun.ForerunError, match="time_format='day-first'") as caught:
        forerun.read_observations(path)
    assert "--" not in str(caught.value).replace(str(path), "")
    assert pickle.loads(pickle.dumps(caught.value)).option.name == "time_format"
    with pytest.raises(forerun.ForerunError, match="--time-format day-first"):
        command("inspect", path)
    with (
        table_keys("table"),
        pytest.raises(forerun.ForerunError, match=re.escape("table: {time_format: day-first}")),
    ):
        forerun.read_observations(path)


def test_an_error_of_the_update_carries_its_option():
    forecasts, table = archive(0, starts=1, hours=[6, 12])
    with pytest.raises(forerun.ForerunError) as caught:
        forerun.update(forecasts, table, after="3h")
    assert caught.value.option == Option("after", "3h")


def texts(path):
    """Yield the quoted texts of a module, other than docstrings."""
    tree = ast.parse(path.read_bytes())
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
            yield node.value


def test_only_the_commands_speak_of_flags():
    snakemakes = {"--cores", "--cleanup-metadata", "--nolock", "--rerun-incomplete", "--ri", "--keep-going"}
    modules = [path for path in SOURCE.rglob("*.py") if path.parent.name != "cli"]
    found = {
        (path.name, flag)
        for path in modules
        for text in texts(path)
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)
    }
    assert {flag for _, flag in found} == snakemakes, found

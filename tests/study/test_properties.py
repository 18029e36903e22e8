"""Seeded property tests of the settings."""

import copy

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from studies import ring, write_study

from forerun.engine.study import plan_study, read_study, restore_study
from forerun.errors import InputError
from forerun.units import Length, format_duration, parse_duration, parse_length

SEEDED = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


def keys(values, path=()):
    for key, value in values.items():
        yield (*path, key)
        yield from keys(value, (*path, key)) if isinstance(value, dict) else ()


VALUES = st.recursive(
    st.one_of(
        st.none(),
        st.booleans(),
        st.integers(-3, 50),
        st.floats(),
        st.text(max_size=6),
        st.sampled_from(
            ["0h", "7h", "12h", "1s", "3d", "5km", "3points", "-1h", "adaptive", "etkf", "3dvar", "1e99d"]
        ),
    ),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["kind", "name", "a"]), inner, max_size=2)
    ),
    max_leaves=3,
)
KEYS = [
    *keys(ring()),
    ("sweep",),
    ("experiments",),
    ("forecast_model",),
    ("nature", "every"),
    ("comparisons",),
]


@settings(SEEDED, max_examples=400)
@given(key=st.sampled_from(KEYS), value=VALUES)
def test_any_value_anywhere_is_planned_or_refused_in_words(tmp_path, key, value):
    values = section = copy.deepcopy(ring())
    for part in key[:-1]:
        section = section.setdefault(part, {})
    section[key[-1]] = value
    try:
        study = read_study(write_study(tmp_path, values))
        plan = plan_study(study)
    except InputError as error:
        message = str(error)
    else:
        assert restore_study(study.model_dump(mode="json")) == study
        assert {name for job in plan.jobs.values() for name in job.input_names()} <= set(plan.jobs)
        return
    assert "tiny.yaml" in message or message.startswith("days_per_job")


@SEEDED
@given(seconds=st.integers(0, 10**9), metres=st.integers(1, 10**8))
def test_quantities_survive_being_written(seconds, metres):
    assert parse_duration(format_duration(seconds)) == seconds
    assert abs(parse_length(str(Length(metres, "m"))).value - metres) < 1e-6

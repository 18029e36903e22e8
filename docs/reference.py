"""The JSON schemas, and the reference pages of the settings and of the public names, generated from the code.

``make reference`` writes them again.
"""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Literal

from api_page import api_page
from pydantic import create_model

from forerun.engine.settings import Count, Settings, StrictKeys

# Reading the keys' docstrings takes long, so only this program asks for them, before any key is defined.
Settings.model_config["use_attribute_docstrings"] = True
StrictKeys.model_config["use_attribute_docstrings"] = True

from forerun.engine.registry import entries
from forerun.engine.stage import experiment_class
from forerun.stages.cycle.schemes import CycleBase
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.nature.models import ModelBase
from forerun.stages.nature.observing import NetworkBase
from forerun.stages.real.operation import Operation
from forerun.stages.real.stage import RealStudy
from forerun.stages.simulated import StudySettings, Variations

_INTRODUCTION = """# Settings

These pages are generated from the classes in `forerun.stages` by `make reference`, as are the schemas in
`workflow/schemas/`. [Studies](studies.md) shows how the keys work together.

A duration is a number with `s`, `min`, `h` or `d`. A distance is a number with `m`, `km` or, for a model
without a physical size, `points`. Where a key may be several kinds of section, the section's `kind`,
`scheme` or `network` says which.
"""
_STAGES = {
    "study": "A simulated study and its experiments",
    "nature": "Models, the truth and observations",
    "cycle": "Analysis schemes and covariances",
    "forecast": "Forecasts",
    "preemptive": "Reruns and preemptive updates",
    "mos": "MOS and forecast 4D-Var",
    "targeting": "Targeting",
    "sensitivity": "Sensitivity and impact",
    "verification": "Scores, comparisons and the report",
    "real": "A real study",
}


def _with_families(schema: dict[str, Any]) -> dict[str, Any]:
    """Spell out the registered models, networks and schemes where a key takes any of them."""
    for base in (ModelBase, NetworkBase, CycleBase):
        kinds = entries(base).values()
        for kind in kinds:
            own = kind.model_json_schema()
            schema["$defs"] |= {**own.pop("$defs", {}), kind.__name__: own}
        for key in (key for key in schema["properties"].values() if key.get("family") == base.family):
            key["oneOf"] = [{"$ref": f"#/$defs/{kind.__name__}"} for kind in kinds]
            del key["family"]
    return schema


def _schemas() -> dict[str, dict[str, Any]]:
    document = "A simulated study. An experiment may override all but the keys of the whole study."
    simulated = create_model(
        "Simulated", __base__=(Variations, experiment_class(), StudySettings), __doc__=document
    )
    live = create_model(
        "Live",
        __base__=(Operation, Variations, ForecastStage, StudySettings),
        __doc__="A live study: a simulated study's cycle, and a real study's keys for its forecasts.",
        days=(Literal["latest"], ...),
        days_per_job=(Count, 1),
    )
    return {
        "simulated": _with_families(simulated.model_json_schema()),
        "real": RealStudy.model_json_schema(),
        "live": _with_families(live.model_json_schema()),
    }


def _title(name: str) -> str:
    return name.removesuffix("Settings")


@cache
def _stage(name: str) -> str:
    """Return the page of a section: the stage that defines it."""
    kinds = [StrictKeys]
    for kind in kinds:
        kinds += kind.__subclasses__()
    homes = {kind.__name__: kind.__module__.split(".") for kind in kinds}
    home = homes.get(name, [])[2:3]
    return {"tables": "real"}.get(*home, *home) if home and home[0] in (*_STAGES, "tables") else "study"


def _kind(schema: dict[str, Any]) -> str:
    if "$ref" in schema:
        title = _title(name := schema["$ref"].rsplit("/", 1)[-1])
        return "any" if title == "JsonValue" else f"[{title}]({_stage(name)}.md#{title.lower()})"
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(dict.fromkeys(_kind(each) for each in options if each.get("type") != "null"))
    if values := schema.get("enum") or ([schema["const"]] if "const" in schema else None):
        return ", ".join(f"`{value}`" for value in values)
    if schema.get("type") == "array":
        return f"list of {_kind(schema['items'])}"
    if isinstance(schema.get("additionalProperties"), dict):
        return f"{_kind(schema['additionalProperties'])} by name"
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    limits = ", ".join(
        f"{sign} {schema[key]:g}" for key, sign in signs.items() if abs(schema.get(key, 1e9)) < 1e9
    )
    return f"{schema.get('format') or schema.get('type', 'any')} {limits}".strip()


def _section(name: str, schema: dict[str, Any]) -> Iterator[str]:
    yield from (f"## {_title(name)}", "", " ".join(schema.get("description", "").split()), "")
    yield from ("| Key | Value | Default | Meaning |", "|---|---|---|---|")
    for key, entry in schema["properties"].items():
        value = entry.get("default")
        shown = (
            ""
            if value in (None, [], [{}]) or isinstance(value, dict)
            else f"`{json.dumps(value).replace(chr(34), '')}`"
        )
        needed = key in schema.get("required", ()) and key != "forecast_model"
        meaning = " ".join(entry.get("description", "").split())
        yield f"| `{key}` | {_kind(entry)} | {'required' if needed else shown} | {meaning} |"
    yield ""


def _optional(schema: Any) -> Any:
    """Return the schema of a file as it is written, where an override may complete a section."""
    if isinstance(schema, list):
        return [_optional(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    kept = {key: value for key, value in schema.items() if key not in ("required", "discriminator")}
    return {"anyOf" if key == "oneOf" else key: _optional(value) for key, value in kept.items()}


def generated_files() -> dict[str, str]:
    """Return the text of each generated file by its path in a checkout."""
    schemas = _schemas()
    sections = {schema["title"]: schema for name, schema in schemas.items() if name != "live"}
    sections |= dict(sorted(item for schema in schemas.values() for item in schema["$defs"].items()))
    index, files = ["| Page | Sections |", "|---|---|"], {"docs/python.md": api_page()}
    for stage, title in _STAGES.items():
        own = {
            name: each for name, each in sections.items() if "properties" in each and _stage(name) == stage
        }
        lines = (line for name, each in own.items() for line in _section(name, each))
        files[f"docs/settings/{stage}.md"] = "\n".join(
            [f"# {title}", "", "Part of the [settings](../settings.md).", "", *lines]
        )
        index.append(f"| [{title}](settings/{stage}.md) | {', '.join(map(_title, own))} |")
    files["docs/settings.md"] = "\n".join([_INTRODUCTION, *index, ""])
    for name, schema in schemas.items():
        text = json.dumps(schema if name == "real" else _optional(schema), indent=1, ensure_ascii=False)
        files[f"workflow/schemas/{name}.schema.json"] = text + "\n"
    return files


if __name__ == "__main__":
    for path, text in generated_files().items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text, encoding="utf-8")

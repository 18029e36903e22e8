"""The JSON schemas and the reference page of the settings, generated from their classes.

Run ``python -m forerun.study.reference`` in a checkout to write them again.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import create_model

from forerun.study.experiment import Experiment
from forerun.study.real import RealStudy
from forerun.study.simulated import StudySettings, Variations

_INTRODUCTION = """# Settings

This page is generated from the classes in `forerun.study` by `make reference`, as are the schemas in
`workflow/schemas/`. [Studies](studies.md) shows how the keys work together.

A duration is a number with `s`, `min`, `h` or `d`. A distance is a number with `m`, `km` or, for a model
without a physical size, `points`. Where a key may be several kinds of section, the section's `kind`,
`scheme` or `network` says which.
"""


def _schemas() -> dict[str, dict[str, Any]]:
    document = "A simulated study. An experiment may override all but the keys of the whole study."
    simulated = create_model("Simulated", __base__=(Variations, Experiment, StudySettings), __doc__=document)
    return {"simulated": simulated.model_json_schema(), "real": RealStudy.model_json_schema()}


def _title(name: str) -> str:
    return name.removesuffix("Settings")


def _kind(schema: dict[str, Any]) -> str:
    if "$ref" in schema:
        title = _title(schema["$ref"].rsplit("/", 1)[-1])
        return "any" if title == "JsonValue" else f"[{title}](#{title.lower()})"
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
    sections = {schema["title"]: schema for schema in schemas.values()}
    sections |= dict(sorted(item for schema in schemas.values() for item in schema["$defs"].items()))
    lines = [line for name, each in sections.items() if "properties" in each for line in _section(name, each)]
    files = {"docs/settings.md": "\n".join([_INTRODUCTION, *lines])}
    for name, schema in schemas.items():
        text = json.dumps(_optional(schema) if name == "simulated" else schema, indent=1, ensure_ascii=False)
        files[f"workflow/schemas/{name}.schema.json"] = text + "\n"
    return files


if __name__ == "__main__":
    for path, text in generated_files().items():
        Path(path).write_text(text, encoding="utf-8")

"""The JSON Schema of a pipeline file, made from the types that read one."""

from __future__ import annotations

from typing import Any

import msgspec

from buffon_stream.pipeline.config.schema import File
from buffon_stream.pipeline.config.sections import TRUTHS, WHOLE_NUMBER

_VARIABLE = r"\$\{[A-Za-z_]"
_AS_TEXT = {"integer": WHOLE_NUMBER, "boolean": "|".join(TRUTHS)}


def _for_toml(key: dict[str, Any]) -> dict[str, Any]:
    """Adapt a key's schema to TOML, which has no null, and to text that stands for a value."""
    notes = {name: key[name] for name in ("description", "default") if key.get(name) is not None}
    rules = {name: rule for name, rule in key.items() if name not in ("description", "default")}
    choices = rules.pop("enum", None)
    forms = [form for form in rules.get("anyOf", [rules]) if form.get("type") != "null"]
    patterns = [_VARIABLE] if choices else []
    if len(forms) == 1 and (plain := _AS_TEXT.get(forms[0].get("type"))):
        patterns = [_VARIABLE, rf"^({'|'.join(map(str, choices)) if choices else plain})$"]
    if choices:
        forms = [form | {"enum": choices} for form in forms]
    if patterns:
        forms.append({"type": "string", "pattern": "|".join(patterns)})
    return notes | (forms[0] if len(forms) == 1 else {"anyOf": forms})


def json_schema() -> dict[str, Any]:
    """Make the schema. It knows keys and types, but not what formulas mean or paths hold."""
    sections = msgspec.json.schema(File)["$defs"]
    version = sections["File"]["properties"]["version"]  # which can be no variable
    for section in sections.values():
        keys = section["properties"].items()
        section["properties"] = {n: key if key is version else _for_toml(key) for n, key in keys}
    file = sections.pop("File") | {"title": "buffon-stream pipeline", "required": ["outputs"]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **file, "$defs": sections}

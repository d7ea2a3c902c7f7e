"""The JSON Schema of a mapping, from the models of whatever drivers and servers are installed."""

import contextlib
from typing import Any

from pydantic import TypeAdapter

from bridge import plugins
from bridge.derived.settings import DERIVED, DerivedSettings
from bridge.errors import UserError
from bridge.mapping.config import CoreKeys, TagSettings
from bridge.redundancy.settings import REDUNDANCY, RedundancySettings
from bridge.server import installed_servers

_EXTENSIONS: dict[str, Any] = {"^x-": {}}
_VARIABLE = {"type": "string", "pattern": r"\$\{|^0[xXbB]"}


def json_schema() -> dict[str, Any]:
    servers = installed_servers()
    shapes: dict[str, Any] = {"core": CoreKeys, "tag": TagSettings, DERIVED: DerivedSettings}
    shapes[REDUNDANCY] = RedundancySettings
    for section, server in servers.items():
        shapes[f"server {section}"] = server.Settings
        shapes |= {f"device {key}": shape for key, shape in server.device_keys.items()}
        shapes |= {f"tag {key}": shape for key, shape in server.tag_keys.items()}
    for name in plugins.names("drivers"):
        with contextlib.suppress(UserError):  # its extra is not installed
            shapes[f"driver {name}"] = plugins.load("drivers", name).Settings
    found, shared = TypeAdapter.json_schemas([(key, "validation", TypeAdapter(s)) for key, s in shapes.items()])
    definitions = shared["$defs"]

    def group(prefix: str) -> dict[str, Any]:
        return {key.split()[1]: schema for (key, _), schema in found.items() if key.startswith(f"{prefix} ")}

    def model(reference: dict[str, str]) -> Any:
        return definitions[reference["$ref"].rpartition("/")[2]]

    tag, core = model(found["tag", "validation"]), model(found["core", "validation"])
    tag["properties"] |= group("tag")
    tag["patternProperties"] = _EXTENSIONS
    entry = {"anyOf": [found["tag", "validation"], {"type": ["string", "null"]}]}
    core["properties"] |= group("device")
    core["properties"]["tags"] = {
        "description": "Named tags.",
        "type": ["object", "null"],
        "additionalProperties": entry,
    }
    choices = []
    for name, reference in group("driver").items():
        own = model(reference)
        keys = {**own, "properties": own["properties"] | core["properties"], "patternProperties": _EXTENSIONS}
        choices.append({"if": {"properties": {"driver": {"const": name}}, "required": ["driver"]}, "then": keys})
    device = {
        "required": ["driver"],
        "properties": {"driver": {"enum": plugins.names("drivers")}},
        "allOf": choices,
    }
    sections: dict[str, Any] = {name: {"anyOf": [schema, {"type": "null"}]} for name, schema in group("server").items()}
    sections[REDUNDANCY] = found[REDUNDANCY, "validation"]
    derived = model(found[DERIVED, "validation"])
    derived["properties"] |= group("tag")
    derived["patternProperties"] = _EXTENSIONS
    sections[DERIVED] = {
        "description": "Tags that are calculated from other tags.",
        "type": ["object", "null"],
        "properties": group("device"),
        "additionalProperties": {"anyOf": [found[DERIVED, "validation"], {"type": "string"}]},
    }
    schema: dict[str, Any] = _as_typed(
        {
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "title": "fieldbridge mapping",
            "type": "object",
            "required": ["version"],
            "properties": {"version": {"const": 1}, "devices": {"additionalProperties": device}, **sections},
            "patternProperties": _EXTENSIONS,
            "additionalProperties": False,
            "$defs": definitions,
        }
    )
    return schema


def _as_typed(node: Any) -> Any:
    """Allow what the loader allows where an editor's YAML sees another type: `${NAME}`, or `5` as text."""
    if isinstance(node, list):
        return [_as_typed(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: value if key in ("default", "examples") else _as_typed(value) for key, value in node.items()}
    kind = node.get("type")
    if kind == "string" and "enum" not in node:
        if not isinstance(node.get("default", ""), str):
            del node["default"]  # held in seconds or bytes, but typed with a unit
        return node | {"type": ["string", "number"]}
    if kind in ("integer", "number", "boolean", "string"):
        about = {key: node.pop(key) for key in ("description", "default", "title") if key in node}
        return about | {"anyOf": [node, _VARIABLE]}
    if kind == "array" and "items" in node:
        return node | {"type": ["array", "string", "number"]}
    return node

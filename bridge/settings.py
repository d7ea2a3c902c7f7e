"""The building blocks of every section of a mapping. Each scalar arrives as the text that was typed."""

import ipaddress
import re
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from bridge.errors import suggest
from bridge.mapping.docstrings import field_docstrings
from bridge.values import parse_integer


@dataclass(frozen=True)
class UnknownKey:
    """This marker replaces the value of an unknown key, so that the error can name the nearest key."""

    hint: str


def unknown_key(key: str, known: list[str]) -> UnknownKey:
    return UnknownKey(suggest(key, known) or f" The keys here are {', '.join(known)}.")


class Settings(BaseModel):
    """A section of a mapping. Keys are read in any letter case; a field's docstring goes into the schema."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Adds the docstrings. pydantic's own option for that would parse the source at every start."""
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for name, text in field_docstrings(cls).items():
            field = cls.model_fields.get(name)
            if field and field.description is None and (field.alias or name) in properties:
                properties[field.alias or name]["description"] = text
        return schema

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, dict):
            return data
        known = cls.known_keys()
        folded = {}
        for key, value in data.items():
            name = str(key).lower()
            if value is None and name in cls.model_fields and cls.model_fields[name].default == "":
                continue  # optional text, such as `description:`, that was left empty
            if name in known:
                folded[name] = value
            else:
                folded[key] = value if isinstance(value, UnknownKey) else unknown_key(name, known)
        return folded


class Keyword(StrEnum):
    """One of a few words, in any letter case."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        return next((word for word in cls if word.lower() == str(value).strip().lower()), None)


def _integer(value: Any) -> Any:
    try:
        return parse_integer(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(f"{value!r:.60} is not a whole number.") from None


Integer = Annotated[int, BeforeValidator(_integer)]
"""Decimal (`010` is ten) or hexadecimal (`0x2e0`)."""

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def _quantity(value: Any, units: dict[str, float], example: str) -> Any:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*", value.lower())
    if match and match[2] in units:
        return float(match[1]) * units[match[2]]
    if match and not match[2] and float(match[1]) == 0:
        return 0
    raise ValueError(f"{value!r:.60} is not a number with one of the units {', '.join(units)}, such as {example}.")


def parse_duration(text: str) -> float:
    return float(_quantity(text, _SECONDS, "200ms"))


Duration = Annotated[
    float,
    BeforeValidator(lambda value: _quantity(value, _SECONDS, "200ms")),
    WithJsonSchema({"type": "string", "examples": ["200ms", "1.5s"]}),
]
"""Seconds, typed with a unit: `200ms`, `1.5 s`, `10min`, `7d`."""
Period = Annotated[Duration, Field(gt=0)]

Size = Annotated[
    int,
    BeforeValidator(lambda value: round(_quantity(value, _BYTES, "500MB")) if isinstance(value, str) else value),
    WithJsonSchema({"type": "string", "examples": ["500MB"]}),
]
"""Bytes, typed with a unit: `500MB`, `2GiB`."""


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return [value] if isinstance(value, str) else value


OneOrMany = BeforeValidator(_as_list)
"""Lets one item stand for a list of one: `Annotated[tuple[str, ...], OneOrMany]`."""


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("the low end comes first.")
    return span


Limits = Annotated[tuple[float, float], AfterValidator(_rising)]


def _beside_mapping(path: Path, info: ValidationInfo) -> Path:
    if "-----BEGIN" in str(path):  # a later error would print it, as the name of a file that is not there
        raise ValueError("give the name of a file here, not the certificate or key itself.")
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path).absolute()


FilePath = Annotated[Path, AfterValidator(_beside_mapping)]
"""A relative path starts at the mapping's folder."""


ONLY_FOR_PEOPLE = object()
"""In a field's `Annotated`: it is only shown, as a description is, so changing it does not restart the driver."""


class HostPort(NamedTuple):
    """A host name or address, and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_endpoint(value: Any) -> HostPort:
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?(\d{1,5})", str(value).strip())
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"{value!r:.60} is not an address and a port, such as 127.0.0.1:4840.")
    return HostPort(match[1] or match[2] or "127.0.0.1", int(match[3]))


Endpoint = Annotated[
    HostPort,
    PlainValidator(parse_endpoint),
    WithJsonSchema({"type": ["string", "integer"], "examples": ["127.0.0.1:4840"]}),
]
"""`host:port`, `[v6]:port`, or a bare port on loopback."""


class Expose(Keyword):
    """A device's `expose` key: whether all points become tags, or only those listed under `tags`."""

    ALL = "all"
    LISTED = "listed"


class DeviceSettings(Settings):
    """The keys of every device. A driver's settings add its own, and may change these defaults."""

    DRIVER_USES_SCAN: ClassVar[bool] = True
    """False if the driver never looks at `scan` or `parameter_scan`. A reload then changes them while it runs."""

    scan: Period = 0.5
    """How often process values are read."""
    parameter_scan: Period = 30.0
    """How often parameters are read, in the time that process values leave free."""
    timeout: Annotated[Period, Field(le=60)] = 0.5
    """How long the device may take to answer one request."""
    retries: Annotated[Integer, Field(ge=0, le=10)] = 1
    """How often an unanswered request is repeated before the device counts as silent."""

    @property
    def patience(self) -> float:
        """The longest that a silent device goes unnoticed."""
        return self.scan + self.timeout * (self.retries + 1)


def _at_least_a_megabyte(size: int) -> int:
    if size < 1_000_000:
        raise ValueError("must be at least 1MB.")
    return size


FileSize = Annotated[Size, AfterValidator(_at_least_a_megabyte)]
"""A `Size` that leaves room for a database."""


def show_size(size: float) -> str:
    unit, factor = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{round(size / factor, 1):g} {unit}"

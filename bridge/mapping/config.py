"""One device as the mapping describes it, checked. This is all that a worker is told."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from bridge.alarms.settings import AlarmSettings
from bridge.derived.settings import DerivedSettings
from bridge.driver import Driver
from bridge.mapping.states import States
from bridge.settings import ONLY_FOR_PEOPLE, DeviceSettings, Expose, Keyword, Limits, OneOrMany, Period, Settings
from bridge.tags import Scale


class Access(Keyword):
    """A tag's `access` key: read-only, or read and write."""

    R = "r"
    RW = "rw"

    @classmethod
    def _missing_(cls, value: object) -> "Access | None":
        return super()._missing_({"ro": "r"}.get(str(value).lower(), value))


def _worker_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", name):
        raise ValueError("a worker's name has only letters, digits, _ and -.")
    return name


class TagSettings(Settings):
    """The keys of one entry under a device's `tags`."""

    address: str | None = None
    """The point, or a bit of it. Default: the tag's name."""
    access: Access | None = None
    """Default: rw if `writable` matches the tag's name, else r."""
    scale: Scale | None = None
    """Makes the tag a float, converted both ways."""
    invert: bool = False
    """Clients see and write the opposite of a bool or a bit."""
    states: States | None = None
    """Names for the values of an integer or a bool. A write must be one of them."""
    limits: Limits | None = None
    """The lowest and highest value that may be written. Default: the ends of `scale`."""
    deadband: Annotated[float, Field(ge=0)] = 0.0
    """A change no larger than this is not passed on."""
    scan: Period | None = None
    """Default: the device's."""
    repeat: bool | None = None
    """Whether a write that gets no answer is sent again. Default: false for bools and bits, else true."""
    unit: str | None = None
    description: str | None = None
    alarms: AlarmSettings | None = None
    """Limits, or a state, at which the tag's alarm is active."""

    @model_validator(mode="after")
    def _suits_the_scale(self) -> Self:
        if not self.scale:
            return self
        if self.states or self.invert:
            raise ValueError("a tag with a scale is a float, which takes neither states nor invert.")
        low, high = self.scale.reach
        if self.limits and (self.limits[0] < low or self.limits[1] > high):
            ends = "{:.12g} to {:.12g}".format(*self.scale.span)
            raise ValueError(f"the limits go past a clamped end, or an end of a square root. The scale is {ends}.")
        return self

    def compact(self) -> "TagSettings":
        """An equal entry in less than half the memory. A mapping can have a great many."""
        return _compact_entry(*self.__reduce__()[1])

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        """A worker gets its entries compact too."""
        given, _ = _key_sets(frozenset(self.model_fields_set))
        return _compact_entry, (given, *[getattr(self, key) for key in given])


class _Fields:
    """The dictionaries of a plain class's objects share one table of keys, and so do their copies (PEP 412)."""

    def __init__(self) -> None:
        for key, about in TagSettings.model_fields.items():
            setattr(self, key, about.default)


_DEFAULTS = vars(_Fields())


@functools.cache
def _key_sets(keys: frozenset[str]) -> tuple[tuple[str, ...], set[str]]:
    """Shared by all entries that give these keys. An entry is frozen, so it never changes its set."""
    return tuple(keys), set(keys)


def _compact_entry(given: tuple[str, ...], *values: Any) -> TagSettings:
    fields = _DEFAULTS.copy()
    fields.update(zip(given, values, strict=True))
    entry = TagSettings.__new__(TagSettings)
    entry.__setstate__(
        {
            "__dict__": fields,
            "__pydantic_fields_set__": _key_sets(frozenset(given))[1],
            "__pydantic_extra__": None,
            "__pydantic_private__": None,
        }
    )
    return entry


class CoreKeys(Settings):
    """The keys of a device that its driver never sees."""

    driver: str
    """The protocol."""
    description: str = ""
    enabled: bool = True
    """If false, the device is not opened, and its tags are Bad (out of service)."""
    worker: Annotated[str, AfterValidator(_worker_name)] = "main"
    """Devices with the same worker are polled by one process."""
    expose: Expose = Expose.ALL
    """`listed` serves only the entries under `tags`."""
    writable: Annotated[tuple[str, ...], OneOrMany] = ()
    """Patterns, with * and ?, for the tags, actions and streams that clients may use to change something."""
    tags: dict[str, Any] | None = None
    """Named tags."""
    simulation: dict[str, Any] | None = None
    """Options for the simulator, used only by `simulate` and `run --simulate`."""


class _HasEntries:
    """Drivers and servers get the entries as a dictionary. It is large, so it is made only if one asks for it."""

    entries: Mapping[str, TagSettings]

    @functools.cached_property
    def tags(self) -> Mapping[str, TagSettings]:
        return dict(self.entries)


@dataclass(frozen=True)
class DeviceConfig(_HasEntries):
    """A device's entry in the mapping, after it has been checked."""

    name: str
    driver_name: str
    driver: type[Driver[Any]]
    settings: DeviceSettings
    worker: str = "main"
    description: str = ""
    expose: Expose = Expose.ALL
    writable: tuple[str, ...] = ()
    tags: Mapping[str, TagSettings] = field(default_factory=dict, compare=False)
    """The entries under `tags`, as a `dict`."""
    enabled: bool = True
    derived: dict[str, DerivedSettings] = field(default_factory=dict)
    """The entries of the section `derived`, which servers see as one more device. Empty for a real device."""
    entries: Mapping[str, TagSettings] = field(init=False, repr=False)
    """The same as `tags`, in much less memory."""

    def __post_init__(self) -> None:
        vars(self)["entries"] = vars(self).pop("tags")

    def same_connection(self, other: "DeviceConfig") -> bool:
        """Whether a running driver can carry on under `other`."""
        if (self.driver, self.worker) != (other.driver, other.worker):
            return False
        settings = other.settings
        if not settings.DRIVER_USES_SCAN:
            settings = settings.model_copy(update=self.settings.model_dump(include={"scan", "parameter_scan"}))
        return self.settings == settings or bool(_essence(self.settings) == _essence(settings))


def _essence(value: Any) -> Any:
    """Settings without the fields that are only for people."""
    if isinstance(value, Settings):
        fields = type(value).model_fields
        return type(value), {key: _essence(item) for key, item in value if ONLY_FOR_PEOPLE not in fields[key].metadata}
    if isinstance(value, dict):
        return {key: _essence(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_essence(item) for item in value]
    return value

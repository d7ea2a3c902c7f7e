"""The keys of a pair in etcd, and what they hold. No I/O.

| Key, below /fieldbridge/NAME/  | Holds                                                                   |
| state/election/LEASE           | The keys of etcd's election. The oldest has won                         |
| state/bridges/BRIDGE           | A `Presence`, for as long as that bridge's lease lasts                  |
| state/holder                   | The `Holder`: the last bridge that was allowed to open devices          |
| state/shared/DOCUMENT          | A `Head`: which parts make up a shared document now                     |
| parts/DOCUMENT/DIGEST/NUMBER   | The document as compressed JSON, in parts                               |
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bridge.errors import UserError
from bridge.redundancy.etcd import Entry, Header
from bridge.redundancy.settings import MAX_LEASE
from bridge.role import Role

VERSION = 1
STATE = "state/"
ELECTION = "election"
BRIDGES = "bridges/"
HOLDER = "holder"
SHARED = "shared/"
PARTS = "parts/"
MAX_PARTS = 32


class Unreadable(UserError):
    """A value in etcd is damaged, or has the format of a newer fieldbridge."""


def root_of(name: str, simulated: bool) -> str:
    """Simulated bridges have keys of their own, so that none ever joins a real pair."""
    return f"/fieldbridge{'-simulated' if simulated else ''}/{name.lower()}/"


class Record(BaseModel):
    """A record is a value in etcd, as JSON. Keys that a later release adds are passed over."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    version: int = Field(VERSION, le=VERSION)

    @classmethod
    def parse(cls, key: str, entry: Entry) -> Self:
        try:
            return cls.model_validate_json(entry.value)
        except ValidationError as error:
            if any(mistake["loc"] == ("version",) for mistake in error.errors()):
                raise Unreadable(f"`{key}` in etcd is from a newer fieldbridge than this one") from None
            raise Unreadable(f"`{key}` in etcd is damaged") from None

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Presence(Record):
    """A presence is what a running bridge says of itself."""

    role: Role
    lease: float = Field(gt=0, le=MAX_LEASE)
    servers: dict[str, dict[str, Any]] = {}
    mapping: dict[str, dict[str, str]] = {}
    """From `differences.fingerprint`."""
    faults: list[str] = []
    """How its servers disagree with what is shared."""


class Stage(StrEnum):
    """How far a holder has come in letting go of its devices."""

    OPEN = "open"
    CLOSING = "closing"
    CLOSED = "closed"


class Holder(Record):
    """The holder is written before any device is opened. It has no lease, so it outlasts its bridge."""

    bridge: str
    term: int
    """The revision at which its election key was made."""
    lease: float = Field(gt=0, le=MAX_LEASE)
    stage: Stage = Stage.OPEN
    exchange_ages: dict[str, dict[str, float]] = {}
    """Once it is closed: seconds since the last exchange, by connection and station."""


class Head(Record):
    """A head names the parts of a shared document."""

    digest: str
    parts: int = Field(ge=1, le=MAX_PARTS)
    bridge: str
    """Who wrote it."""


class Snapshot:
    """A snapshot is all the pair's keys but the parts, at one revision."""

    def __init__(self, entries: Mapping[str, Entry], header: Header) -> None:
        self.header = header
        self.holder = entries.get(HOLDER)
        self.bridges = _below(entries, BRIDGES)
        self.heads = _below(entries, SHARED)
        self.candidates = _below(entries, f"{ELECTION}/")
        self.leader = min(self.candidates.values(), key=lambda entry: entry.created, default=None)

    def goes_back_from(self, earlier: "Snapshot") -> bool:
        """Whether etcd was set up anew, or restored from a backup, since the earlier one."""
        before, now = earlier.header, self.header
        return earlier is not EMPTY and (before.cluster != now.cluster or before.revision > now.revision)


def _below(entries: Mapping[str, Entry], prefix: str) -> dict[str, Entry]:
    return {key.removeprefix(prefix): entry for key, entry in entries.items() if key.startswith(prefix)}


EMPTY = Snapshot({}, Header(0, 0, 0))

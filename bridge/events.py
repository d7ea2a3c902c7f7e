"""What happened and who did it, for the log, the audit trail and the servers."""

import time
from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum

import structlog

from bridge.signals import Signal
from bridge.values import DataType, Value

RECENT = 200
log = structlog.get_logger()


class EventKind(StrEnum):
    """The kind of an event."""

    ONLINE = "online"
    OFFLINE = "offline"
    WRITE = "write"
    ACTION = "action"
    STREAM = "stream"
    LOGIN = "login"
    RELOAD = "reload"
    ALARM = "alarm"
    """A person has acknowledged, shelved or otherwise acted on an alarm."""
    SERVICE = "service"
    """A device was disabled or enabled."""
    CERTIFICATE = "certificate"
    """A person has asked to trust a client's certificate."""
    MAPPING = "mapping"
    """Which mapping is in force: at the start, and when its file begins or ceases to differ from it."""
    ROLE = "role"
    """A redundant bridge has a new role, or a person has asked for a handover. The subject is the bridge's name."""


@dataclass(frozen=True, slots=True)
class Event:
    """An event records one thing that happened, who caused it, and its result."""

    kind: EventKind
    subject: str
    """The device, station, tag or action by its full name; for a login, the server."""
    ok: bool = True
    message: str = ""
    who: str = ""
    """Such as `opcua:hmi@127.0.0.1`, `modbus:127.0.0.1` or `cli:root`."""
    value: str = ""
    result: str = ""
    time: float = field(default_factory=time.time)
    old_value: tuple[DataType, Value] | None = None
    """For a write: the tag's type, and its value when the write was queued. None if that was Bad."""

    def fields(self) -> dict[str, str]:
        named = {"subject": self.subject, "who": self.who, "value": self.value, "result": self.result}
        return {key: text for key, text in {**named, "message": self.message}.items() if text}

    def __str__(self) -> str:
        if self.kind is EventKind.OFFLINE:
            return f"{self.subject}: {self.message}"
        if self.kind is EventKind.ONLINE:
            return f"{self.subject}: online"
        what = f"{self.subject} = {self.value}" if self.value else self.subject
        result = ": ".join(filter(None, [self.result or ("good" if self.ok else "failed"), self.message]))
        return f"{self.kind} {what}{f' by {self.who}' if self.who else ''}: {result}"


class Events:
    """The event hub logs each event, tells its listeners, and keeps the latest of each kind."""

    def __init__(self) -> None:
        self.raised: Signal[[Event]] = Signal()
        self.recent: dict[EventKind, deque[Event]] = {kind: deque(maxlen=RECENT) for kind in EventKind}

    def publish(self, event: Event) -> None:
        self.recent[event.kind].append(event)
        write_log = log.info if event.ok else log.warning
        write_log(event.kind.value, **event.fields())
        self.raised.emit(event)

"""What an alarm is, which state it is in, and what a person can ask of it."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from bridge.users import Role, User
from bridge.values import Quality, Value

ALARMS = "_alarms"
"""The folder, in each device, of the tags that show its alarms."""
MAX_SHELVE = 7 * 86400.0
"""The longest time, in seconds, for which an alarm can be shelved."""
MAX_COMMENT = 500


class AlarmKind(StrEnum):
    """The kind of an alarm says what it watches."""

    LIMIT = "limit"
    STATE = "state"
    LOSS = "loss"
    """A device or a station that does not answer."""


class Level(StrEnum):
    """A level says why an alarm is active."""

    HIGH_HIGH = "high_high"
    HIGH = "high"
    LOW = "low"
    LOW_LOW = "low_low"
    ON = "on"
    """The only level of a state alarm or a loss alarm."""


class Phase(StrEnum):
    """A phase is one of the states of ISA-18.2."""

    NORMAL = "normal"
    UNACKNOWLEDGED = "unacknowledged"
    ACKNOWLEDGED = "acknowledged"
    RETURNED = "returned"
    """Back to normal, and not yet acknowledged."""
    SHELVED = "shelved"
    DISABLED = "disabled"
    """Out of service."""


class Change(StrEnum):
    """A change is what caused an alarm's latest event."""

    RAISE = "raise"
    """The alarm became active, or reached a worse level."""
    EASE = "ease"
    """From high_high to high, or from low_low to low."""
    CLEAR = "clear"
    ACKNOWLEDGE = "acknowledge"
    COMMENT = "comment"
    SHELVE = "shelve"
    UNSHELVE = "unshelve"
    DISABLE = "disable"
    ENABLE = "enable"
    QUALITY = "quality"
    REDEFINE = "redefine"
    """A reload changed the severity or the message."""
    REMOVE = "remove"


NEEDED_ROLE = {
    Change.ACKNOWLEDGE: Role.OPERATOR,
    Change.COMMENT: Role.OPERATOR,
    Change.SHELVE: Role.OPERATOR,
    Change.UNSHELVE: Role.OPERATOR,
    Change.DISABLE: Role.ENGINEER,
    Change.ENABLE: Role.ENGINEER,
}
"""The changes that a person can ask for."""


class Threshold(NamedTuple):
    """A threshold holds the settings of one level of an alarm."""

    level: Level
    severity: int
    message: str
    limit: float = 0.0
    deadband: float = 0.0
    delay: float = 0.0
    off_delay: float = 0.0


@dataclass(frozen=True, slots=True)
class AlarmSpec:
    """An alarm spec holds all about an alarm but its state."""

    name: str
    """`cutter.oven#Alarm`, `cutter#Offline` or `magnets.mac5#Offline`."""
    kind: AlarmKind
    thresholds: tuple[Threshold, ...]
    """The outer limits come before the inner ones."""
    values: tuple[Value, ...] = ()
    """The values at which a state alarm is active."""
    inverted: bool = False
    """The alarm is active at all values except `values`."""

    @property
    def source(self) -> str:
        """The full name of the tag, station or device."""
        return self.name.partition("#")[0]

    @property
    def device(self) -> str:
        return self.source.partition(".")[0]

    @property
    def folder(self) -> str:
        """The full name of the folder that has the alarm's tags: `cutter._alarms.oven`, `cutter._alarms._offline`."""
        device, *steps = self.source.split(".")
        if self.kind is AlarmKind.LOSS:
            steps.append("_offline")
        return ".".join([device, ALARMS, *steps])

    def threshold(self, level: Level | None) -> Threshold | None:
        for threshold in self.thresholds:
            if threshold.level is level:
                return threshold
        return None

    def allows(self, user: User, change: Change) -> bool:
        """Whether the user's rights for the alarm's source are enough."""
        return user.role_for(self.source).rank >= NEEDED_ROLE[change].rank


class AlarmState(NamedTuple):
    """An alarm state describes one alarm after one event. The journal is a list of these. Times are Unix times."""

    name: str
    kind: AlarmKind
    phase: Phase = Phase.NORMAL
    level: Level | None = None
    """None while the alarm is not active."""
    severity: int = 1
    """From 1 to 1000. Like `message`, it stays when the alarm clears."""
    message: str = ""
    quality: Quality = Quality.WAITING
    """Of the tag. While it is Bad, `level` is the last that was known."""
    value: str = ""
    """The tag's value when `level` last changed. For a loss, the reason."""
    change: Change = Change.QUALITY
    time: float = 0.0
    """Of the event."""
    event_id: bytes = b""
    """No two events have the same. It is empty before the first."""
    raised_at: float = 0.0
    comment: str = ""
    who: str = ""
    """The last person who acted on the alarm."""
    shelved_until: float = 0.0
    one_shot: bool = False
    """The shelving also ends when the alarm clears."""
    last_severity: int = 0
    changed_at: float = 0.0
    """Of the last event that was more than a change of quality. It never goes back."""
    earlier_ids: bytes = b""
    """The ids, joined, of the latest events that differ from this one only in quality."""

    @property
    def source(self) -> str:
        return self.name.partition("#")[0]

    @property
    def active(self) -> bool:
        return self.level is not None

    @property
    def unacknowledged(self) -> bool:
        return self.phase in (Phase.UNACKNOWLEDGED, Phase.RETURNED)

    @property
    def retained(self) -> bool:
        """An operator's list shows it: it is active, unacknowledged or shelved."""
        return self.phase not in (Phase.NORMAL, Phase.DISABLED)


class AlarmRequest(NamedTuple):
    """An alarm request is what a person asks of an alarm."""

    change: Change
    """One of `NEEDED_ROLE`."""
    who: str
    """As in `Event.who`."""
    user: User | None
    """Whose rights count. None has all rights: it is for the owner of the state folder."""
    comment: str | None = None
    """None leaves the alarm's comment as it is."""
    event_id: bytes | None = None
    """The event that the person has seen. The request is refused if the alarm has changed since. None skips that."""
    seconds: float = MAX_SHELVE
    """How long to shelve."""
    one_shot: bool = False


class AlarmResult(StrEnum):
    """An alarm result says whether a request was carried out, or why not."""

    GOOD = "good"
    UNKNOWN = "there is no such alarm"
    ACCESS_DENIED = "access denied"
    STANDBY = "this bridge is not the active one"
    STALE = "the alarm has changed since that event"
    ALREADY_ACKNOWLEDGED = "there is nothing to acknowledge"
    ALREADY_SHELVED = "the alarm is already shelved"
    NOT_SHELVED = "the alarm is not shelved"
    DISABLED = "the alarm is disabled"
    ALREADY_DISABLED = "the alarm is already disabled"
    ALREADY_ENABLED = "the alarm is already enabled"
    BAD_TIME = "an alarm can be shelved for more than 0 s and at most 7 days"
    LONG_COMMENT = f"a comment has at most {MAX_COMMENT} characters"


class JournalQuery(NamedTuple):
    """A journal query selects one page of the journal."""

    start: float = 0.0
    end: float = float("inf")
    """Both ends are included."""
    source: str = ""
    """Only the alarms of this device, station or tag, and of all that is below it."""
    newest_first: bool = False
    limit: int = 1000
    after: tuple[float, int] | None = None
    """The `position` of the last entry of the page before."""


class JournalEntry(NamedTuple):
    """A journal entry is one event of one alarm."""

    position: tuple[float, int]
    state: AlarmState

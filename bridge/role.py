"""Which bridge of a redundant pair is the active one, as a server sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from bridge.signals import Signal

Facts = Mapping[str, Any]
"""What a server says of itself to the partners, as a few JSON values. A reader must check what it is given."""


class Role(StrEnum):
    """The role of a bridge that has a `redundancy` section. Only the active one opens devices."""

    ACTIVE = "active"
    """It holds the lease."""
    STANDBY = "standby"
    """It is in contact with etcd, and takes over when the active bridge fails."""
    NO_CONTACT = "no contact"
    """It has no contact with etcd, so it cannot be active or take over. Every bridge starts in this role."""
    MAINTENANCE = "maintenance"
    """A person has told it not to take over."""
    ABSENT = "absent"
    """Only for a partner: it was seen before, and etcd no longer hears from it."""
    UNKNOWN = "unknown"
    """Only for a partner: this bridge has no contact with etcd, so the partner may have any role."""


@dataclass(frozen=True, slots=True)
class Partner:
    """A partner is another bridge with the same `redundancy.name`."""

    name: str
    role: Role
    servers: Mapping[str, Facts] = field(default_factory=dict)
    """What its servers last announced, by section. This is kept while the partner is absent."""
    differences: Sequence[str] = ()
    """How its mapping differs from this bridge's, in words. Empty if they agree."""


class Redundancy(Protocol):
    """Redundancy is this bridge's place in its pair. Use it on the event loop only."""

    changed: Signal[[]]
    """The role, its reason or a partner has changed. A new role is told before any tag turns Good under it."""

    @property
    def group(self) -> str:
        """The name that the bridges share: `redundancy.name`."""

    @property
    def name(self) -> str:
        """This bridge's own name. It differs from each partner's, and lasts through a restart."""

    @property
    def role(self) -> Role:
        """Each call looks at the clock: a bridge that wakes after its lease has ended is not active.

        So ask just before each thing that only the active bridge may do. `changed` may come a moment later.
        """

    @property
    def reason(self) -> str:
        """Why the bridge has this role, in words, such as `edge-b is active`."""

    @property
    def since(self) -> float:
        """When the role began, as `time.time()`."""

    @property
    def partners(self) -> Sequence[Partner]:
        """By name. Without contact with etcd, their role is unknown, and their servers are as last seen."""

    def announce(self, section: str, facts: Facts | None) -> None:
        """Tell the partners about this bridge's server of that section, now or once etcd answers. None withdraws it."""

    def counters(self) -> dict[str, float]:
        """Named as in `Server.counters`, such as `takeovers_total`."""

    async def hand_over(self, who: str, hold: bool = False) -> str:
        """Close the devices, give up the lease, and return the name of the partner once that is active.

        This bridge is then a standby. With `hold` it is in maintenance instead, also after a restart, until `resume`.
        A bridge that is not active can only be held, and returns an empty name.
        Raises `UserError`, with nothing changed, if no partner is a standby. The request is audited.
        """

    async def resume(self, who: str) -> bool:
        """End the maintenance, and audit it. Returns whether that was a change."""


def is_active(redundancy: Redundancy | None) -> bool:
    """Whether the bridge may serve values, take writes and publish now. One without redundancy always may."""
    return redundancy is None or redundancy.role is Role.ACTIVE


def refusal(redundancy: Redundancy) -> str:
    """What to tell a client that asks for something that only the active bridge may do."""
    return f"this bridge is not the active one ({redundancy.role}: {redundancy.reason})"

"""The assignments as the bridges of a redundant pair share them. The rules:

- Only the active bridge hands out addresses, and it serves one only once etcd has it.
- Each bridge adds to its own record what etcd has, and gives etcd what only its own record has.
- A bridge whose record contradicts the shared one serves no address at all, and says why.
- Nor does a bridge that has become active, until it has compared the two.
"""

from pathlib import Path

from bridge.errors import UserError
from bridge.shared_document import SharedDocument
from bridge.state import DamagedState
from northbound.modbus import saved_copy
from northbound.modbus.assignments import VERSION, Assignments

_SOURCE = Path("the record of Modbus addresses in etcd")


class SharedAssignments:
    """The shared assignments are one bridge's view of the record in etcd. `take_in` and `publish` block."""

    def __init__(self, document: SharedDocument, own_path: Path) -> None:
        self.document = document
        self.fault = ""
        """Why the two records cannot both be right."""
        self._own_path = own_path
        self._shared = Assignments()
        self._revision: int | None = None
        """Of `_shared`, which agrees with the bridge's own record."""
        self._recorded_revision: int | None = None

    @property
    def is_behind(self) -> bool:
        return self._revision != self.document.revision

    def take_in(self, assignments: Assignments) -> None:
        """Add what the other bridges have handed out. Raises `UserError`."""
        shared, revision = self._shared, self._revision
        if self.is_behind:
            document, revision = self.document.read()
            shared = self._parse(document)
        try:
            _merge(assignments, shared)
        except saved_copy.Conflict as conflict:
            raise self._disagree(
                f"{self._own_path} and the pair's record disagree: {conflict}. Stop the bridge whose addresses"
                " the clients do not use, and give it the other one's modbus.json and address-counts.json."
            ) from None
        if revision != self._recorded_revision:  # otherwise `modbus gap` may have changed them here
            assignments.gaps |= shared.copy().gaps
        self._shared, self._revision, self.fault = shared, revision, ""

    def publish(self, assignments: Assignments, is_active: bool) -> None:
        """Follows `take_in`. Raises `UserError`."""
        shared = self._shared
        if (is_active and assignments != shared) or _count(assignments) > _count(shared):
            document = {"version": VERSION, **assignments.as_document()}
            self._revision = self.document.write(document, self._revision or 0)
            self._shared = assignments.copy()

    def note_recorded(self) -> None:
        """The bridge's own record has reached the disk."""
        self._recorded_revision = self._revision

    def _parse(self, document: object) -> Assignments:
        if document is None:
            return Assignments()
        if not isinstance(document, dict) or document.get("version") != VERSION:
            raise self._disagree(f"{_SOURCE} is from a newer fieldbridge than this one.")
        try:
            return Assignments.from_document(document, _SOURCE)
        except DamagedState:
            raise self._disagree(f"{_SOURCE} is damaged.") from None

    def _disagree(self, reason: str) -> UserError:
        self._revision, self.fault = None, f"Modbus serves no address: {reason}"
        return UserError(self.fault)


def _merge(own: Assignments, shared: Assignments) -> None:
    if own.default and shared.default and own.default != shared.default:
        raise saved_copy.Conflict(f"units 0 and 255 reach {own.default} in one, and {shared.default} in the other")
    if shared.extends(own):  # this keeps the order, which decides between addresses that were pinned in turn
        copy = shared.copy()
        own.default, own.units, own.grants = own.default or copy.default, copy.units, copy.grants
    elif not own.extends(shared):
        saved_copy.merge(own, shared)


def _count(assignments: Assignments) -> int:
    """Of the unit IDs and addresses that no mapping has."""
    return sum(not unit.pinned for unit in assignments.units) + sum(assignments.automatic_counts().values())

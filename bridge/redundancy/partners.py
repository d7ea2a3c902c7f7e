"""The other bridges of the pair, as this one has seen them. No I/O."""

from collections.abc import Mapping, Sequence

from bridge.redundancy.differences import Fingerprint, differences
from bridge.redundancy.etcd import Entry
from bridge.redundancy.records import BRIDGES, Presence, Unreadable
from bridge.role import Partner, Role

MAX_ABSENT = 8


class Partners:
    """The partners are all bridges that etcd has now, and the last few that it had."""

    def __init__(self, own_name: str) -> None:
        self.listed: Sequence[Partner] = ()
        self.longest_lease = 0.0
        self._own_name = own_name
        self._seen: dict[str, Presence] = {}
        """The one that has been absent longest comes first."""
        self._basis: object = None

    def update(
        self, entries: Mapping[str, Entry], mapping: Fingerprint, faults: Sequence[str], in_contact: bool
    ) -> None:
        """`mapping` and `faults` are this bridge's own. Without contact with etcd, the `entries` are old."""
        if (basis := (entries, mapping, faults, in_contact)) == self._basis:
            return
        self._basis = basis
        present = entries.keys() - {self._own_name}
        for name in present:
            try:
                presence = Presence.parse(BRIDGES + name, entries[name])
            except Unreadable as error:
                presence = Presence(role=Role.NO_CONTACT, lease=1, faults=[str(error)])
            self._seen.pop(name, None)
            self._seen[name] = presence
            self.longest_lease = max(self.longest_lease, presence.lease)
        for name in [name for name in self._seen if name not in present][:-MAX_ABSENT]:
            del self._seen[name]
        listed = []
        for name, presence in sorted(self._seen.items()):
            if not in_contact:
                listed.append(Partner(name, Role.UNKNOWN, presence.servers))
            elif name in present:
                found = [*faults, *presence.faults, *differences(mapping, presence.mapping, name)]
                listed.append(Partner(name, presence.role, presence.servers, found))
            else:
                listed.append(Partner(name, Role.ABSENT, presence.servers))
        self.listed = listed

    def with_role(self, role: Role) -> list[str]:
        return [partner.name for partner in self.listed if partner.role is role]

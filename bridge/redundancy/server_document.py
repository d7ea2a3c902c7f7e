"""The document that one server shares. `bridge.shared_document` has the contract."""

from collections.abc import Callable
from typing import Any

from bridge.redundancy.candidate import Candidate
from bridge.redundancy.documents import Documents
from bridge.redundancy.etcd import EtcdError
from bridge.shared_document import SharedDocument

SERVERS = "servers/"
MAX_FAULT = 500


class ServerDocument(SharedDocument):
    """A server's document is read and written by that server, when it chooses."""

    def __init__(self, section: str, documents: Documents, candidate: Candidate, on_fault: Callable[[], None]) -> None:
        self.fault = ""
        self._name = SERVERS + section
        self._documents = documents
        self._candidate = candidate
        self._on_fault = on_fault
        self._written = 0, candidate.snapshot
        """This bridge's last write, and the snapshot that was the newest then."""

    @property
    def revision(self) -> int:
        written, snapshot_then = self._written
        snapshot = self._candidate.snapshot
        entry = snapshot.heads.get(self._name)
        seen = entry.modified if entry else 0
        return max(seen, written) if snapshot is snapshot_then else seen

    def read(self) -> tuple[Any, int]:
        # Without this, each start and reload would wait for an etcd that is away.
        if not self._candidate.in_contact:
            raise EtcdError("there is no contact with etcd")
        entry = self._documents.head(self._name)
        return (self._documents.read(self._name, entry), entry.modified) if entry else (None, 0)

    def write(self, document: Any, revision: int) -> int:
        entry = self._documents.head(self._name)
        if (entry.modified if entry else 0) != revision:
            raise EtcdError(f"another bridge has changed `{self._name}` meanwhile")
        revision = self._documents.write(self._name, document, entry).modified
        self._written = revision, self._candidate.snapshot
        self._candidate.hurry()
        return revision

    def report(self, fault: str | None) -> None:
        self.fault = (fault or "")[:MAX_FAULT]
        self._on_fault()

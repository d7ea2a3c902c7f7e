"""A record that a server keeps the same on all bridges of a redundant pair, such as its addresses."""

from typing import Any, Protocol

from bridge.errors import UserError


class NotShared(UserError):
    """etcd has not carried out a request, or has not said so. A later try may succeed."""


class SharedDocument(Protocol):
    """A shared document is JSON data in etcd, of up to 16 MB when compressed. The server gives it a version."""

    @property
    def revision(self) -> int:
        """As last seen, or 0 if there is no document. It is up to date when the bridge becomes active.

        `Redundancy.changed` tells of a new one.
        """

    def read(self) -> tuple[Any, int]:
        """The document, or None, and its revision. It blocks, so call it in a thread. Raises `UserError`."""

    def write(self, document: Any, revision: int) -> int:
        """Replace the document of this revision, and return the new revision. It blocks too.

        Raises `UserError`. That is `NotShared` if etcd is away, or another bridge has replaced the document meanwhile.
        """

    def report(self, fault: str | None) -> None:
        """On the event loop: say why this bridge disagrees with the document, or with None that it agrees again.

        All bridges show this among their differences.
        """

"""Documents in etcd that may be larger than one of its requests. Every method blocks.

A document is written part by part under its digest. One transaction then points its head at these parts and deletes
all others, so a reader gets the old document or the new one, and a write that fails leaves nothing for long.
"""

import hashlib
import json
import zlib
from typing import Any

from bridge.errors import UserError
from bridge.redundancy.etcd import Entry, Etcd, EtcdError, after, as_json, delete, put, unchanged
from bridge.redundancy.records import MAX_PARTS, PARTS, SHARED, STATE, Head, Unreadable

PART_SIZE = 512 * 1024
"""etcd takes requests of up to 1.5 MB by default."""
MAX_JSON = 256 * 2**20


class Documents:
    """The documents that the bridges of one pair share."""

    def __init__(self, etcd: Etcd, root: str, bridge: str) -> None:
        self._etcd = etcd
        self._root = root
        self._bridge = bridge

    def close(self) -> None:
        self._etcd.close()

    def head(self, name: str) -> Entry | None:
        return self._etcd.read(self._root + STATE + SHARED + name)[0].get("")

    def read(self, name: str, entry: Entry) -> Any:
        """The document whose head is `entry`. Raises `EtcdError` or `Unreadable`."""
        head = Head.parse(SHARED + name, entry)
        packed = b""
        for number in range(head.parts):
            found, _ = self._etcd.read(f"{self._root}{PARTS}{name}/{head.digest}/{number:02}")
            packed += found[""].value if "" in found else b""
        try:
            text = zlib.decompressobj().decompress(packed, MAX_JSON)
            if _digest(text) == head.digest:
                return json.loads(text)
        except (zlib.error, ValueError, RecursionError):
            pass
        if self.head(name) != entry:
            raise EtcdError(f"`{SHARED}{name}` was changed while it was read")
        raise Unreadable(f"`{SHARED}{name}` in etcd is damaged")

    def write(self, name: str, document: Any, entry: Entry | None, *, repair: bool = False) -> Entry:
        """Replace the document whose head is `entry`, and return the new head. Raises `UserError`.

        An equal document is not written again, unless it is to `repair` the one in etcd.
        """
        text = as_json(document)
        digest = _digest(text)
        if entry and not repair and Head.parse(SHARED + name, entry).digest == digest:
            return entry
        packed = zlib.compress(text)
        parts = [packed[start : start + PART_SIZE] for start in range(0, len(packed), PART_SIZE)]
        if len(parts) > MAX_PARTS or len(text) > MAX_JSON:
            raise UserError(f"`{SHARED}{name}` is too large to share: {len(packed):,} bytes when compressed")
        key, folder = self._root + STATE + SHARED + name, f"{self._root}{PARTS}{name}/"
        own = f"{folder}{digest}/"
        head = Head(digest=digest, parts=len(parts), bridge=self._bridge).encode()
        steps = [[put(f"{own}{number:02}", part)] for number, part in enumerate(parts)]
        steps[-1] += [put(key, head), delete(folder, own), delete(after(own), after(folder))]
        for changes in steps:
            revision = self._etcd.change([unchanged(key, entry.modified if entry else 0)], changes)
            if not revision:
                raise EtcdError(f"another bridge has changed `{SHARED}{name}` meanwhile")
        return Entry(head, entry.created if entry else revision, revision, 0)

    def remove(self, name: str) -> None:
        folder = f"{self._root}{PARTS}{name}/"
        self._etcd.change([], [delete(self._root + STATE + SHARED + name), delete(folder, after(folder))])


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:32]

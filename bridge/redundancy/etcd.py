"""The requests that the bridge makes of etcd, through its JSON gateway. Every method blocks."""

import base64
import json
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from bridge.shared_document import NotShared

_LOGIN_TIMEOUT = 3.0
"""etcd checks a password with bcrypt, which is slow by design."""
_NEEDS_LOGIN = ("invalid auth token", "revision of auth store is old", "user name is empty")


class EtcdError(NotShared):
    """etcd has not carried out a request, or has not said so."""


class Member(Protocol):
    """A member is the connection to one etcd server."""

    def post(self, path: str, body: dict[str, Any], timeout: float, token: str) -> dict[str, Any]:
        """Raises `EtcdError`."""

    def close(self) -> None: ...


class Entry(NamedTuple):
    """An entry is one key in etcd, with its value."""

    value: bytes
    created: int
    modified: int
    """Like `created`, a revision of the whole store."""
    lease: int


class Header(NamedTuple):
    """The header of an answer says in which state the cluster gave it."""

    cluster: int
    revision: int
    raft_term: int
    """It rises whenever etcd elects a leader of its own."""


class Etcd:
    """A client of one cluster. It stays with one member until that fails, and then goes on to the next."""

    def __init__(
        self, members: Sequence[Member], username: str | None, password: str | None, timeout: float, tries: int
    ) -> None:
        """A request that fails is made of the next member, until it has had its `tries`."""
        self._tries = tries
        self._members = members
        self._login = {"name": username, "password": password} if username else None
        self._timeout = timeout
        self._current = 0
        self._token = ""
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        return len(self._members)

    def close(self) -> None:
        for member in self._members:
            member.close()

    def grant(self, seconds: int) -> tuple[int, int]:
        """A new lease, and its length. etcd lengthens one that is shorter than 1.5 of its election timeouts."""
        answer = self._ask("lease/grant", TTL=seconds)
        return int(answer["ID"]), int(answer["TTL"])

    def keep_alive(self, lease: int) -> Header | None:
        """None if the lease is gone."""
        answer = self._ask("lease/keepalive", ID=lease)
        return _header(answer) if int(answer.get("TTL", 0)) > 0 else None

    def seconds_left(self, lease: int) -> tuple[int, Header]:
        """Rounded towards zero. -1 if the lease is gone."""
        answer = self._ask("lease/timetolive", ID=lease)
        return int(answer.get("TTL", 0)), _header(answer)

    def revoke(self, lease: int) -> None:
        self._ask("lease/revoke", ID=lease)

    def campaign(self, election: str, lease: int, name: str) -> tuple[str, int]:
        """Returns the winner's key and its revision, if this lease wins before the request times out."""
        leader = self._ask("election/campaign", name=_encode(election), lease=lease, value=_encode(name))["leader"]
        return base64.b64decode(leader["key"]).decode(), int(leader["rev"])

    def resign(self, election: str, key: str, entry: Entry) -> None:
        leader = {"name": _encode(election), "key": _encode(key), "rev": entry.created, "lease": entry.lease}
        self._ask("election/resign", leader=leader)

    def header(self, key: str) -> Header:
        """Like every read here, this is answered only with the consent of a majority of the members."""
        return _header(self._ask("kv/range", key=_encode(key), count_only=True))

    def read(self, prefix: str) -> tuple[dict[str, Entry], Header]:
        """All entries whose keys start with `prefix`, by the rest of the key."""
        answer = self._ask("kv/range", key=_encode(prefix), range_end=_encode(after(prefix)))
        entries = {
            base64.b64decode(found["key"]).decode(errors="replace").removeprefix(prefix): Entry(
                base64.b64decode(found.get("value", "")),
                int(found["create_revision"]),
                int(found["mod_revision"]),
                int(found.get("lease", 0)),
            )
            for found in answer.get("kvs", ())
        }
        return entries, _header(answer)

    def change(self, conditions: Sequence[dict[str, Any]], changes: Sequence[dict[str, Any]]) -> int:
        """Make all the changes if all the conditions hold. Returns their revision, or 0 if they were not made."""
        answer = self._ask("kv/txn", compare=conditions, success=changes)
        return _header(answer).revision if answer.get("succeeded") else 0

    def _ask(self, path: str, **body: Any) -> dict[str, Any]:
        with self._lock:
            failed_tries = 0
            while True:
                try:
                    return self._ask_member(self._members[self._current], path, body)
                except EtcdError:
                    self._current = (self._current + 1) % len(self._members)
                    failed_tries += 1
                    if failed_tries == self._tries:
                        raise

    def _ask_member(self, member: Member, path: str, body: dict[str, Any]) -> dict[str, Any]:
        if self._token or not self._login:
            try:
                return member.post(path, body, self._timeout, self._token)
            except EtcdError as error:
                if not (self._login and any(words in str(error) for words in _NEEDS_LOGIN)):
                    raise
        self._token = ""
        self._token = member.post("auth/authenticate", self._login, max(self._timeout, _LOGIN_TIMEOUT), "")["token"]
        return member.post(path, body, self._timeout, self._token)


def unchanged(key: str, revision: int) -> dict[str, Any]:
    """The condition that a key was last written at this revision. With 0, that it does not exist."""
    return {"key": _encode(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}


def put(key: str, value: bytes, lease: int = 0) -> dict[str, Any]:
    return {"request_put": {"key": _encode(key), "value": _encode(value), "lease": lease}}


def delete(key: str, end: str = "") -> dict[str, Any]:
    """One key, or all from `key` to just before `end`."""
    return {"request_delete_range": {"key": _encode(key), "range_end": _encode(end)}}


def after(prefix: str) -> str:
    """The first key after all that start with `prefix`."""
    return prefix[:-1] + chr(ord(prefix[-1]) + 1)


def as_json(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _encode(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def _header(answer: dict[str, Any]) -> Header:
    header = answer["header"]
    return Header(*(int(header.get(key, 0)) for key in ("cluster_id", "revision", "raft_term")))

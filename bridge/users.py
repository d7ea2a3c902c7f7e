"""Users, their roles and their passwords, for every server that asks who is there."""

import asyncio
import fcntl
import re
import time
import unicodedata
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import argon2

from bridge.errors import UserError, suggest
from bridge.events import Event, Events, Happening
from bridge.settings import Keyword
from bridge.state import DamagedState, State, share_owner

FILE = "users.json"
VERSION = 1
MIN_PASSWORD = 8
MAX_PASSWORD = 1024
FREE_FAILURES = 3
"""After these, each failure doubles the wait before the next try from that address for that name."""
FREE_FAILURES_OF_ADDRESS = 20
MAX_WAIT = 60.0
FORGIVEN_AFTER = 900.0
MAX_CHECKS = 16
"""Passwords that may wait to be checked."""
MAX_REMEMBERED = 4096

_hasher = argon2.PasswordHasher()


class Role(Keyword):
    VIEWER = "viewer"
    OPERATOR = "operator"
    """May also write process values."""
    ENGINEER = "engineer"
    """May also write parameters and calibration, and call actions."""

    def may_write(self, parameter: bool) -> bool:
        return self is Role.ENGINEER or (self is Role.OPERATOR and not parameter)


class User(NamedTuple):
    name: str
    role: Role
    hash: str


def _normal(password: str) -> bytes:
    return unicodedata.normalize("NFC", password).encode(errors="surrogatepass")


class UserFile:
    """Every method blocks on the disk."""

    def __init__(self, state: State) -> None:
        self._state = state

    def read(self) -> dict[str, User]:
        document = self._state.load(FILE, VERSION) or {"users": {}}
        try:
            return {name: User(name, Role(e["role"]), str(e["hash"])) for name, e in document["users"].items()}
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise DamagedState(f"{self._state.folder / FILE} is damaged. Restore it from a backup.") from error

    def add(self, name: str, role: Role, password: str, *, replace: bool = False) -> None:
        if not re.fullmatch(r"[\w.@-]{1,64}", name):
            raise UserError("a user's name has up to 64 letters, digits, _, -, . and @.")
        if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
            raise UserError(f"a password has {MIN_PASSWORD} to {MAX_PASSWORD} characters.")

        def change(users: dict[str, User]) -> None:
            if name in users and not replace:
                raise UserError(f"there is already a user {name}. Use --replace to change the password or role.")
            users[name] = User(name, role, _hasher.hash(_normal(password)))

        self._change(change)

    def remove(self, name: str) -> None:
        def change(users: dict[str, User]) -> None:
            if users.pop(name, None) is None:
                raise UserError(f"there is no user {name}.{suggest(name, users)}")

        self._change(change)

    def _change(self, change: Callable[[dict[str, User]], None]) -> None:
        self._state.create()
        try:
            with (self._state.folder / "users.lock").open("a") as lock:
                share_owner(Path(lock.name))
                fcntl.flock(lock, fcntl.LOCK_EX)
                users = self.read()
                change(users)
                entries = {user.name: {"role": user.role, "hash": user.hash} for user in users.values()}
                self._state.save(FILE, VERSION, {"users": entries})
        except OSError as error:
            raise UserError(f"cannot write {self._state.folder / FILE}: {error.strerror}.") from error


class Logins:
    """Checks passwords off the event loop, throttles guessing, and records each try."""

    def __init__(self, state: State, events: Events, clock: Callable[[], float] = time.monotonic) -> None:
        self._file = UserFile(state)
        self._events = events
        self._clock = clock
        self._thread = ThreadPoolExecutor(1, "passwords")
        self._turn = asyncio.Lock()
        self._failures: OrderedDict[tuple[str, str | None], tuple[int, float]] = OrderedDict()
        self._waiting = 0
        self._decoy = ""
        self.refused = 0
        """Tries turned away unchecked."""

    async def check(self, server: str, name: str, password: str, address: str) -> User | None:
        """`address` is the client's host, without its port. The file is read anew, so changes apply at once."""
        name = name[:128]
        user, reason = None, "too many logins at once"
        if self._waiting < MAX_CHECKS:
            self._waiting += 1
            try:
                async with self._turn:
                    user, reason = await self._try(name, password, address)
            finally:
                self._waiting -= 1
        else:
            self.refused += 1
        who = f"{server}:{name}@{address}"
        self._events.publish(Event(Happening.LOGIN, server, bool(user), reason, who, result=user.role if user else ""))
        return user

    async def current(self) -> dict[str, User]:
        """For ending sessions: one is void once its `User` is no longer in here, unchanged."""
        try:
            return await asyncio.to_thread(self._file.read)
        except UserError:
            return {}

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def _try(self, name: str, password: str, address: str) -> tuple[User | None, str]:
        free = {(address, name): FREE_FAILURES, (address, None): FREE_FAILURES_OF_ADDRESS}
        now = self._clock()
        counts = {}
        for key, allowed in free.items():
            count, last = self._failures.get(key, (0, now))
            counts[key] = count = count if now - last < FORGIVEN_AFTER else 0
            if count >= allowed and now < last + min(2 ** min(count - allowed, 10), MAX_WAIT):
                self.refused += 1
                return None, "too many failures; try again later"
        try:
            user = await asyncio.get_running_loop().run_in_executor(self._thread, self._verify, name, password)
        except UserError as error:
            return None, str(error)
        if user:
            self._failures.pop((address, name), None)
            return user, ""
        for key, count in counts.items():
            self._failures[key] = count + 1, self._clock()
            self._failures.move_to_end(key)
        while len(self._failures) > MAX_REMEMBERED:
            self._failures.popitem(last=False)
        return None, "wrong name or password"

    def _verify(self, name: str, password: str) -> User | None:
        """An unknown name takes as long as a wrong password."""
        user = self._file.read().get(name)
        self._decoy = self._decoy or _hasher.hash("decoy")
        try:
            _hasher.verify(user.hash if user else self._decoy, _normal(password[: MAX_PASSWORD + 1]))
        except (argon2.exceptions.VerificationError, argon2.exceptions.InvalidHashError):
            return None
        return user

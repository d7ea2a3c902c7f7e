"""Sessions: who a client is, and what it holds. One outlives its connection until its timeout."""

import asyncio
import secrets
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from asyncua import ua

from bridge.signals import Signal
from bridge.users import Role, User
from northbound.opcua import limits
from northbound.opcua.certificates.chain import Chain
from northbound.opcua.continuation import ContinuationPoints, Listing
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire.channel import NONCE
from northbound.opcua.wire.connection import Connection
from northbound.opcua.wire.request import Request

_OWN_NAMESPACE = 1
_USERS_REMEMBERED = 16


class Origin(NamedTuple):
    """The origin of a session is what its client said of itself in CreateSession, cut to a modest length."""

    application: ua.ApplicationDescription
    session_name: str
    url: str


class Session:
    """A session holds a client's user and its unfinished work."""

    def __init__(self, connection: Connection, origin: Origin, timeout: float, max_response: int) -> None:
        self.id = ua.NodeId(uuid.uuid4(), _OWN_NAMESPACE)
        self.token = ua.NodeId(secrets.token_bytes(32), 0)
        self.nonce = secrets.token_bytes(NONCE)
        self.origin = origin
        self.name: str = origin.application.ApplicationName.Text or origin.session_name or "unnamed"
        self.timeout = timeout
        self.max_response = max_response
        self.connection: Connection | None = connection
        self.host: str = connection.host
        self.protection = connection.channel.protection
        self.chain = connection.channel.chain
        self.active = False
        self.closed = False
        self.user: User | None = None
        self.rights = User("anonymous", Role.VIEWER, "")
        """The user, or one that stands for anonymous clients."""
        self.user_chain: Chain = ()
        """The certificate with which the user logged in, if any, and its issuers."""
        self.user_names: deque[str] = deque(maxlen=_USERS_REMEMBERED)
        self.requests: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        """Both by the name of the service."""
        self.unauthorized = 0
        self.lost_subscription = False
        """It has asked for a subscription that is gone, as after a restart of the bridge."""
        self.since = time.time()
        self.used_at = time.monotonic()
        self.pending = 0
        """Requests that are answered out of turn and have not been yet, Publish aside."""
        self.commands = 0
        """The writes and calls in those requests."""
        self.device_turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By device: held by the request whose commands are being queued."""
        self.history_reads: dict[asyncio.Task[bytes], int] = {}
        """With the handles of their requests."""
        self.browse_points: ContinuationPoints[Listing] = ContinuationPoints(connection.counts)
        self.history_points: ContinuationPoints[Any] = ContinuationPoints(connection.counts)
        self.detached: Signal[[int]] = Signal()
        """It has left its connection. The status is for the requests that still wait there."""
        self.ended: Signal[[bool]] = Signal()
        """It was closed. True if its subscriptions are to be kept."""

    @property
    def user_name(self) -> str:
        return self.user.name if self.user else "anonymous"

    @property
    def login_kind(self) -> ua.UserTokenType:
        if self.user_chain:
            return ua.UserTokenType.Certificate
        return ua.UserTokenType.UserName if self.user else ua.UserTokenType.Anonymous

    @property
    def who(self) -> str:
        return f"opcua:{self.user_name}@{self.host}"

    def is_same_client(self, other: "Session") -> bool:
        """The same user in the same application. Without a user and a certificate, nothing shows that."""
        return bool(self.user or self.chain) and (self.user, self.chain[:1]) == (other.user, other.chain[:1])

    def touch(self) -> None:
        self.used_at = time.monotonic()

    def attach(self, connection: Connection) -> None:
        if connection is not self.connection:
            self.detach()
        self.connection, self.host, self.active = connection, connection.host, True
        connection.sessions[self.id] = self.detach
        self.touch()

    def detach(self, status: int = Status.BadSecureChannelClosed) -> None:
        self.detached.emit(status)
        if self.connection:
            self.connection.sessions.pop(self.id, None)
        self.connection = None


class SessionRequest(Request):
    """A session request is a request to a service, with the session that its token names."""

    session: Session
    """Not set for the services that need none."""

    service = ""
    """Its name, once the request has a session."""

    def fail(self, status: int) -> None:
        if self.service:
            self.session.failures[self.service] += 1
            if status in (Status.BadUserAccessDenied, Status.BadSecureChannelIdInvalid):
                self.session.unauthorized += 1
        super().fail(status)

    def join(self, session: Session, service: str) -> None:
        if not self.service:
            session.requests[service] += 1
        self.session, self.service = session, service
        if session.max_response:
            self.limit_response(session.max_response)


class Sessions:
    """The sessions of the server, by their secret tokens. At most `most` are active."""

    def __init__(self, most: int, counts: Counter[str]) -> None:
        self.most = most
        self._counts = counts
        self._by_token: dict[bytes, Session] = {}

    def __iter__(self) -> Iterator[Session]:
        return iter(list(self._by_token.values()))

    def __len__(self) -> int:
        return len(self._by_token)

    def find(self, token: bytes) -> Session:
        """`token` is the identifier of the AuthenticationToken."""
        session = self._by_token.get(token)
        if session is None:
            raise Fault(Status.BadSessionIdInvalid)
        return session

    def add(self, session: Session) -> None:
        """It takes a place only when it is activated, so one that never logs in displaces nobody who has."""
        waiting = [other for other in self if not other.active]
        if len(waiting) >= limits.SPARE_CONNECTIONS:
            self.close(waiting[0])
        self._make_room(evict=False)
        self._by_token[session.token.Identifier] = session

    def activate(self, session: Session, connection: Connection) -> None:
        if not session.active:
            self._make_room(evict=True)
            self._counts["sessions"] += 1
        session.attach(connection)

    def close(self, session: Session, *, keep_subscriptions: bool = False) -> None:
        """Subscriptions that are kept can be transferred until their lifetime ends."""
        self._by_token.pop(session.token.Identifier, None)
        session.closed = True
        session.detach(Status.BadSessionClosed)
        session.browse_points.clear()
        session.history_points.clear()
        for task in session.history_reads:
            task.cancel()
        session.ended.emit(keep_subscriptions)
        session.ended.disconnect_all()
        session.detached.disconnect_all()

    def expire(self, now: float) -> None:
        for session in self:
            timeout = session.timeout if session.active else min(session.timeout, limits.LOGIN_TIME)
            if now > session.used_at + timeout and not session.pending:
                self._counts["sessions_timed_out"] += 1
                self.close(session, keep_subscriptions=True)

    def _make_room(self, *, evict: bool) -> None:
        """A session that has lost its connection gives way to a client that is there."""
        active = [session for session in self if session.active]
        if len(active) < self.most:
            return
        lost = [session for session in active if session.connection is None]
        if not lost:
            self._counts["sessions_refused"] += 1
            raise Fault(Status.BadTooManySessions)
        if evict:
            self.close(min(lost, key=lambda session: session.used_at), keep_subscriptions=True)

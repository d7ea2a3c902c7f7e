"""This bridge's place in its pair, on the event loop: it opens and closes the devices as terms begin and end.

A term goes through these steps, and the bridge is active only during the second:
1. The candidate has won, and waited for the last holder.
2. The devices are open.
3. They are being closed: in order while the lease lasts, or else by killing the workers.
4. Every worker that had a device has ended, and the candidate tells etcd so.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import structlog

from bridge.errors import UserError
from bridge.events import Event, EventKind, Events
from bridge.last_exchange import uptime
from bridge.mapping.model import LoadedMapping
from bridge.redundancy import setup
from bridge.redundancy.candidate import Candidate
from bridge.redundancy.differences import Fingerprint, fingerprint
from bridge.redundancy.documents import Documents
from bridge.redundancy.partners import Partners
from bridge.redundancy.records import Presence, Stage, root_of
from bridge.redundancy.server_document import ServerDocument
from bridge.redundancy.settings import RedundancySettings
from bridge.redundancy.sharing import Sharing
from bridge.redundancy.timing import Term
from bridge.redundancy.topics import Topic
from bridge.role import Facts, Partner, Redundancy, Role
from bridge.runtime.device_set import DeviceSet
from bridge.signals import Signal
from bridge.storage.folder import State, reason_for
from bridge.text import encodable

FLUSH_LIMIT = 3.0
HAND_OVER_SLACK = 3.0
"""A partner has this long, and one lease, to take over."""
log = structlog.get_logger()


class Pair(Redundancy):
    """The pair as this bridge takes part in it. `bridge.role` says what it offers to servers."""

    def __init__(
        self,
        settings: RedundancySettings,
        state: State,
        device_set: DeviceSet,
        topics: Sequence[Topic],
        events: Events,
        simulated: bool,
    ) -> None:
        """Raises `UserError`."""
        self.changed = Signal()
        self._settings = settings
        self._name = setup.own_name(settings, state)
        self._records = State(state.records_folder(simulated))
        self._device_set = device_set
        self._events = events
        self._simulated = simulated
        self._held_by = setup.load_hold(self._records)
        for_lease, for_documents = setup.connect(settings)
        root = root_of(settings.name, simulated)
        self._deadline = device_set.share_with_partners(self.refresh)
        self._candidate = Candidate(for_lease, root, self._name, settings.lease, self._deadline)
        self._documents = Documents(for_documents, root, self._name)
        self.sharing = Sharing(self._documents, self._candidate, self._name, topics)
        self.sharing.on_pass = self.refresh
        self._partners = Partners(self._name)
        self._server_documents: dict[str, ServerDocument] = {}
        self._facts: dict[str, dict[str, Any]] = {}
        self._mapping: LoadedMapping | None = None
        self._fingerprint: Fingerprint = {}
        self._driving: Term | None = None
        self._closing: Term | None = None
        self._running = self._stopping = self._handing_over = self._refreshing = False
        self._told_role = Role.NO_CONTACT
        self._told: object = None
        self._presence: object = None
        self._since = time.time()
        self._takeovers = self._losses = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    # For the core:

    def start(self, mapping: LoadedMapping) -> None:
        loop = asyncio.get_running_loop()
        self._running = True
        self.remap(mapping)
        self._spawn(self.sharing.run())
        self._candidate.start(lambda: loop.call_soon_threadsafe(self.refresh))

    def remap(self, mapping: LoadedMapping) -> None:
        async def compare() -> None:
            found = await asyncio.to_thread(fingerprint, mapping, self._simulated)
            if mapping is self._mapping:
                self._fingerprint = found

        self._mapping = mapping
        self._spawn(compare())
        self.sharing.start_over()
        self.refresh()

    def prepare_to_stop(self) -> None:
        """From now on the bridge does not take over."""
        self._stopping = True
        self.refresh()

    async def stop(self) -> None:
        """Follows the end of all workers, so the partner need not wait."""
        self._running = False
        self._driving = self._candidate.ready_for = None
        self._tell()
        await self._flush()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.to_thread(self._candidate.stop, self._device_set.exchange_times.recent())
        await asyncio.to_thread(self._documents.close)
        self._deadline.close()

    def document(self, section: str) -> ServerDocument:
        new = ServerDocument(section, self._documents, self._candidate, self.refresh)
        return self._server_documents.setdefault(section, new)

    def refresh(self) -> None:
        """Bring the devices and the listeners in line with the lease. Call this often."""
        if not self._running or self._refreshing:
            return
        self._refreshing = True  # a listener may ask for tags, which comes back here
        try:
            self._candidate.loop_seen_at = uptime()
            self._follow_term()
            self.sharing.look()
            self._tell()
            self._instruct_candidate()
        finally:
            self._refreshing = False

    # For servers:

    @property
    def group(self) -> str:
        return self._settings.name

    @property
    def name(self) -> str:
        return self._name

    @property
    def role(self) -> Role:
        if self._driving and self._driving.lasts:
            return Role.ACTIVE
        if self._held_by:
            return Role.MAINTENANCE
        if self._candidate.in_contact and not self.sharing.obstacle:
            return Role.STANDBY
        return Role.NO_CONTACT

    @property
    def reason(self) -> str:
        role, candidate = self.role, self._candidate
        if role is Role.ACTIVE:
            return "it holds the lease"
        if role is Role.MAINTENANCE:
            return f"held by {self._held_by}"
        if role is Role.NO_CONTACT:
            return self.sharing.obstacle or candidate.problem or "etcd has not answered in time"
        if self._stopping:
            return "it is stopping"
        if self._driving or self._closing:
            return "it is closing its devices"
        if candidate.problem:
            return f"etcd is in trouble: {candidate.problem}"
        if (leader := candidate.snapshot.leader) and leader.lease != candidate.lease_id:
            return f"{leader.value.decode(errors='replace'):.64} is active"
        return "it waits until no other bridge can be driving the devices"

    @property
    def since(self) -> float:
        return self._since

    @property
    def partners(self) -> Sequence[Partner]:
        return self._partners.listed

    def announce(self, section: str, facts: Facts | None) -> None:
        self._facts = {key: value for key, value in self._facts.items() if key != section}
        if facts is not None:
            self._facts[section] = dict(facts)

    def counters(self) -> dict[str, float]:
        return {
            "takeovers_total": self._takeovers,
            "leases_lost_total": self._losses,
            "etcd_failures_total": self._candidate.failures + self.sharing.failures,
        }

    async def hand_over(self, who: str, hold: bool = False) -> str:
        # A caller that goes away must not leave the devices half closed.
        return await asyncio.shield(self._audited(self._hand_over(encodable(who), hold), who, "hand over"))

    async def resume(self, who: str) -> bool:
        was_held = bool(self._held_by)
        await asyncio.shield(self._audited(self._hold(""), who, "resume"))
        return was_held

    async def _audited(self, request: Coroutine[Any, Any, str | None], who: str, what: str) -> str:
        def publish(ok: bool, message: str, result: str) -> None:
            self._events.publish(Event(EventKind.ROLE, self._name, ok, message, encodable(who), what, result))

        try:
            partner = await request
        except UserError as error:
            publish(False, str(error), "failed")
            raise
        publish(True, f"{partner} is active" if partner else "", "good")
        return partner or ""

    async def _hand_over(self, who: str, hold: bool) -> str:
        if self._handing_over or self._stopping or not self._running:
            raise UserError("the bridge is already handing over, or is starting or stopping.")
        if self.role is not Role.ACTIVE:
            if not hold:
                raise UserError(f"this bridge is not the active one ({self.role}: {self.reason}).")
            await self._hold(who)
            return ""
        if not self._partners.with_role(Role.STANDBY):
            raise UserError("no other bridge is a standby, so nothing was changed.")
        self._handing_over = True
        try:
            if hold:
                await self._hold(who)
            if self._driving:
                self._close(self._driving)
            patience = self._settings.lease + HAND_OVER_SLACK
            await self._wait_for(lambda: self._closing is None, None)
            await self._wait_for(lambda: bool(self._partners.with_role(Role.ACTIVE)), patience)
            if active := self._partners.with_role(Role.ACTIVE):
                return active[0]
            await self._hold("")
            raise UserError(f"no other bridge has taken over within {patience:g} s, so this one takes over again.")
        finally:
            self._handing_over = False

    async def _hold(self, who: str) -> None:
        if who != self._held_by:
            try:
                await asyncio.to_thread(setup.save_hold, self._records, who)
            except OSError as error:
                raise UserError(f"cannot write {self._records.folder / setup.FILE}: {reason_for(error)}") from error
            self._held_by = who
            self.refresh()

    async def _wait_for(self, condition: Callable[[], bool], timeout: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._running and not condition():
                    await asyncio.sleep(0.02)

    @property
    def _may_lead(self) -> bool:
        return not (self._held_by or self._stopping or self._handing_over or self.sharing.obstacle)

    def _follow_term(self) -> None:
        term = self._candidate.term
        if term is None or term.stage is not Stage.OPEN:
            return
        if term is self._driving:
            if not term.lasts:
                self._losses += 1
                log.error("the lease is lost, so the devices are closed", reason=term.end)
                self._close(term)
        elif term.lasts and self._may_lead:
            self._takeovers += 1
            self._driving = term
            self.sharing.set_active(True)
            self._tell()
            self._device_set.take_over(term.inherited)
        else:
            term.stage = Stage.CLOSED  # nothing was opened

    def _close(self, term: Term) -> None:
        async def finish() -> None:
            await closed
            if term.lasts:
                await self._flush()
            self.sharing.set_active(False)
            term.exchanges = self._device_set.exchange_times.recent()
            term.stage, self._closing = Stage.CLOSED, None
            self._candidate.hurry()

        self._driving, self._closing, term.stage = None, term, Stage.CLOSING
        self._candidate.hurry()
        # The devices first: a listener may look at the workers, and their end must not count as a loss.
        closed = self._device_set.stand_by(in_order=term.lasts)
        self._tell()
        self._spawn(finish())

    async def _flush(self) -> None:
        with contextlib.suppress(UserError, TimeoutError):
            await asyncio.wait_for(self.sharing.flush(), FLUSH_LIMIT)

    def _faults(self) -> list[str]:
        return [f"{self._name}: {document.fault}" for document in self._server_documents.values() if document.fault]

    def _tell(self) -> None:
        before = {partner.name: partner.differences for partner in self.partners}
        candidate = self._candidate
        self._partners.update(candidate.snapshot.bridges, self._fingerprint, self._faults(), candidate.in_contact)
        for partner in self.partners:
            if partner.differences and partner.differences != before.get(partner.name):
                log.warning("the bridges differ", partner=partner.name, differences="; ".join(partner.differences))
        role, reason = self.role, self.reason
        if role is not self._told_role:
            self._told_role, self._since = role, time.time()
            self._events.publish(Event(EventKind.ROLE, self._name, role is not Role.NO_CONTACT, reason, result=role))
        revisions = [document.revision for document in self._server_documents.values()]
        if (news := (role, reason, self.partners, revisions)) != self._told:
            self._told = news
            self.changed.emit()

    def _instruct_candidate(self) -> None:
        candidate = self._candidate
        candidate.predecessor.note_lease(self._partners.longest_lease)
        role = self.role
        if role is Role.NO_CONTACT and not self.sharing.obstacle:
            role = Role.STANDBY  # whoever reads this knows that there is contact
        if (parts := (role, self._facts, self._fingerprint, self._faults())) != self._presence:
            self._presence = parts
            lease = self._settings.lease
            presence = Presence(role=role, lease=lease, servers=parts[1], mapping=parts[2], faults=parts[3])
            candidate.presence = presence.encode()
            candidate.hurry()
        ready_for = self.sharing.taken if self._may_lead else None
        if ready_for != candidate.ready_for:
            candidate.ready_for = ready_for
            candidate.hurry()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

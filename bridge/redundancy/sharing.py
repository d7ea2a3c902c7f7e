"""Keeps the core's topics and their documents in etcd in step.

The rules:
- A bridge does not become active before it has taken in every document.
- One that cannot read which devices are disabled does not become active at all. Other damage is logged.
- What could not be written is tried again. A bridge that becomes active writes all that etcd lacks.
"""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence

import structlog

from bridge.errors import UserError
from bridge.redundancy.candidate import Candidate
from bridge.redundancy.documents import Documents
from bridge.redundancy.etcd import Entry, EtcdError
from bridge.redundancy.records import EMPTY, SHARED, Head, Unreadable
from bridge.redundancy.topics import Topic

PAUSE = 0.2
"""Between two passes, so that a chattering alarm does not flood etcd."""
TRIES = 3
log = structlog.get_logger()


class Sharing:
    """Sharing reads the documents that others have changed, and writes those that this bridge has."""

    def __init__(self, documents: Documents, candidate: Candidate, name: str, topics: Sequence[Topic]) -> None:
        self.taken: Mapping[str, Entry] | None = None
        """The heads of the last snapshot that was taken in whole."""
        self.obstacle = ""
        """Why the bridge must not become active."""
        self.failures = 0
        self.on_pass: Callable[[], None] = lambda: None
        self._documents = documents
        self._candidate = candidate
        self._name = name
        self._topics = topics
        self._active = False
        self._snapshot = EMPTY
        self._outdated = False
        self._heads: dict[str, Entry] = {}
        """Of the documents as this bridge last read or wrote them."""
        self._damaged: set[str] = set()
        self._unwritten: set[str] = set()
        self._failure = ""
        self._wake = asyncio.Event()
        self._passing = asyncio.Lock()
        for topic in topics:
            topic.changed.connect(self.note_change)

    def note_change(self, name: str) -> None:
        self._unwritten.add(name)
        self._wake.set()

    def set_active(self, active: bool) -> None:
        self._active = active
        self._note_all()

    def start_over(self) -> None:
        """After a reload: a document that had no use may have one now."""
        self._outdated, self.taken = True, None
        self._note_all()

    def look(self) -> None:
        if self._candidate.snapshot is not self._snapshot:
            self._wake.set()

    async def run(self) -> None:
        self._note_all()
        while True:
            await self._wake.wait()
            self._wake.clear()
            with contextlib.suppress(UserError):
                await self.flush()
            await asyncio.sleep(PAUSE)

    async def publish(self, name: str) -> str:
        """Write one document now. Returns why that has failed, if it has; it is then tried again later."""
        self.note_change(name)
        failure = ""
        for _ in range(TRIES):
            try:
                await self.flush()
            except UserError as error:
                failure = str(error)
            if name not in self._unwritten:
                return ""
            await asyncio.sleep(PAUSE)
        return failure

    async def flush(self) -> None:
        """Make one pass now. Raises `UserError` if something is left to do."""
        async with self._passing:
            try:
                if not self._candidate.in_contact:
                    raise EtcdError("there is no contact with etcd")
                await self._take_all()
                await self._write_all()
            except UserError as error:
                if self._candidate.in_contact:
                    self.failures += 1
                    if self._failure != str(error):
                        log.warning("the state is not shared with the other bridges yet", reason=str(error))
                    self._failure = str(error)
                self._wake.set()
                raise
            else:
                self._failure = ""
            finally:
                self.on_pass()

    def _note_all(self) -> None:
        for topic in self._topics:
            if self._active or topic.for_all:
                self._unwritten.update(topic.names())
        if self._active:
            self._unwritten.update(self._candidate.snapshot.heads)  # some may be obsolete
        self._wake.set()

    def _topic(self, name: str) -> Topic | None:
        return next((topic for topic in self._topics if name.startswith(topic.prefix)), None)

    async def _take_all(self) -> None:
        snapshot = self._candidate.snapshot
        if self._outdated or snapshot.goes_back_from(self._snapshot):
            self._outdated, self._snapshot = False, EMPTY
            self._unwritten.update(self._heads)
            self._heads.clear()
        if snapshot is self._snapshot:
            return
        self.obstacle = ""
        for name in self._heads.keys() | snapshot.heads.keys():
            topic, entry, known = self._topic(name), snapshot.heads.get(name), self._heads.get(name)
            if topic is None or entry == known or (known and known.modified > snapshot.header.revision):
                continue
            if entry:
                await self._take(topic, name, entry)
                self._heads[name] = entry
            else:
                del self._heads[name]
            self._unwritten.add(name)
        self._snapshot = snapshot
        self.taken = None if self._outdated else snapshot.heads

    async def _take(self, topic: Topic, name: str, entry: Entry) -> None:
        try:
            # What this bridge wrote itself may be older than what its state folder has.
            is_own = Head.parse(SHARED + name, entry).bridge == self._name and topic.export(name) is not None
            if topic.for_all or not (self._active or is_own):
                await topic.take(name, await asyncio.to_thread(self._documents.read, name, entry))
            self._damaged.discard(name)
        except Exception as error:
            if isinstance(error, UserError) and not isinstance(error, Unreadable):
                raise
            reason = str(error) if isinstance(error, Unreadable) else f"`{SHARED}{name}` is damaged ({error!r:.100})"
            if topic.for_all:
                self.obstacle = f"{reason}, so it is not known which devices are disabled"
                raise Unreadable(self.obstacle) from None
            log.error("a shared document is passed over", reason=reason)
            self._damaged.add(name)

    async def _write_all(self) -> None:
        """One document that cannot be written does not hold up the others, unless etcd itself has failed."""
        failure = None
        for name in sorted(self._unwritten, reverse=True):
            self._unwritten.discard(name)
            topic = self._topic(name)
            if topic and (self._active or topic.for_all):
                try:
                    await self._write(topic, name)
                except (EtcdError, asyncio.CancelledError):
                    self._unwritten.add(name)
                    raise
                except UserError as error:
                    failure = error
        if failure:
            raise failure

    async def _write(self, topic: Topic, name: str) -> None:
        entry = self._heads.get(name)
        if topic.is_obsolete(name):
            if self._heads.pop(name, None):
                await asyncio.to_thread(self._documents.remove, name)
        elif (document := topic.export(name)) is not None:
            write, repair = self._documents.write, name in self._damaged
            self._heads[name] = await asyncio.to_thread(write, name, document, entry, repair=repair)
            self._damaged.discard(name)

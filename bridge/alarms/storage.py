"""alarms/alarms.sqlite: the latest state of each alarm, and the journal. One thread does all the disk's work."""

import asyncio
import contextlib
import sqlite3
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import structlog

from bridge.alarms.model import AlarmState, Change, JournalEntry, JournalQuery
from bridge.alarms.records import from_row
from bridge.storage.database import Database, Unusable

VERSION = 1
JOURNAL_ENTRIES = 200_000
MAX_WAITING = 100_000
"""Journal entries that wait for the disk. Beyond that the oldest are dropped, and counted."""
SAVE_WAIT = 2.0
"""The longest that an answer to a person waits for the disk."""
RETRY = 1.0
_ROWS_AT_ONCE = 500
"""Each statement gives up Python's lock and must win it back from the busy loop, so one takes many rows."""

_COLUMNS = """name TEXT NOT NULL, kind TEXT, phase TEXT, level TEXT, severity INTEGER, message TEXT, quality INTEGER,
    value TEXT, change TEXT, time REAL, event_id BLOB, raised_at REAL, comment TEXT, who TEXT, shelved_until REAL,
    one_shot INTEGER, last_severity INTEGER, changed_at REAL, earlier_ids BLOB"""
_SCHEMA = f"""
CREATE TABLE states ({_COLUMNS}, PRIMARY KEY (name)) WITHOUT ROWID;
CREATE TABLE journal (number INTEGER PRIMARY KEY, {_COLUMNS});
CREATE INDEX journal_by_time ON journal (time);
"""
_NAMES = ", ".join(AlarmState._fields)
_MARKS = f"({', '.join('?' * len(AlarmState._fields))})"
log = structlog.get_logger()


class AlarmStorage:
    """The alarm storage saves each event with its alarm's state, in one transaction and in the background."""

    def __init__(self, folder: Path, journal_entries: int = JOURNAL_ENTRIES) -> None:
        self._database = Database(folder / "alarms" / "alarms.sqlite", VERSION, _SCHEMA, min_free=0)
        self._journal_entries = journal_entries
        self._thread = ThreadPoolExecutor(1, "alarms")
        self._events: deque[AlarmState] = deque(maxlen=MAX_WAITING)
        self._states: dict[str, AlarmState] = {}
        """Like `_events`, these wait to be written."""
        self._writing: asyncio.Task[None] | None = None
        self._waiters: list[asyncio.Future[None]] = []
        self._closed = False
        self.failing = False
        self.dropped = 0

    async def load(self) -> list[AlarmState]:
        """A bridge starts without the states if it cannot read them: each alarm that is active is raised anew."""
        try:
            return await asyncio.wrap_future(self._thread.submit(self._read_states))
        except Unusable as error:
            log.error("cannot read the alarms' states", reason=str(error))
            return []

    def save(self, events: Sequence[AlarmState]) -> None:
        if self._closed:
            return
        self.dropped += max(0, len(self._events) + len(events) - MAX_WAITING)
        self._events.extend(events)
        self._states.update((state.name, state) for state in events)
        if self._writing is None:
            self._writing = asyncio.create_task(self._write_all())

    async def saved(self) -> None:
        """Returns when all that was given to `save` is on the disk, or the disk has failed or is too slow."""
        if self._writing and not self.failing:
            self._waiters.append(waiter := asyncio.get_running_loop().create_future())
            await asyncio.wait([waiter], timeout=SAVE_WAIT)

    async def journal(self, query: JournalQuery) -> list[JournalEntry]:
        """Raises `Unusable`."""
        await self.saved()
        return await asyncio.wrap_future(self._thread.submit(self._read_journal, query))

    async def close(self) -> None:
        self._closed = True
        if self._writing:
            await asyncio.wait([self._writing], timeout=5 * SAVE_WAIT)
        if self._writing:
            self._writing.cancel()
        self._thread.submit(self._database.close)
        await asyncio.to_thread(self._thread.shutdown)

    async def _write_all(self) -> None:
        try:
            while self._states or self._waiters:
                waiters, self._waiters = self._waiters, []
                written = await self._write_waiting()
                for waiter in waiters:
                    waiter.set_result(None)
                if not written:
                    if self._closed:
                        return
                    await asyncio.sleep(RETRY)
        finally:
            self._writing = None

    async def _write_waiting(self) -> bool:
        events, states = list(self._events), self._states
        if not states:
            return True
        self._events.clear()
        self._states = {}
        try:
            await asyncio.wrap_future(self._thread.submit(self._write, events, list(states.values())))
        except Unusable as error:
            if not self.failing:
                log.error("cannot save the alarms", reason=str(error))
            self.failing = True
            self.dropped += max(0, len(events) + len(self._events) - MAX_WAITING)
            self._events = deque([*events, *self._events], maxlen=MAX_WAITING)
            self._states = states | self._states
            return False
        if self.failing:
            log.info("the alarms are saved again", lost=self.dropped)
        self.failing = False
        return True

    # In the thread:

    def _write(self, events: Sequence[AlarmState], states: Sequence[AlarmState]) -> None:
        with self._database.transaction() as connection:
            most = connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)  # only 999 before SQLite 3.32
            step = min(_ROWS_AT_ONCE, most // len(AlarmState._fields))
            for command, rows in (("INSERT INTO journal", events), ("REPLACE INTO states", states)):
                for part in Database.parts(rows, step):
                    marks = ", ".join([_MARKS] * len(part))
                    connection.execute(f"{command} ({_NAMES}) VALUES {marks}", [cell for row in part for cell in row])
            if any(state.change is Change.REMOVE for state in states):
                connection.execute("DELETE FROM states WHERE change = ?", [Change.REMOVE])
            connection.execute(
                "DELETE FROM journal WHERE number <= (SELECT max(number) FROM journal) - ?", [self._journal_entries]
            )

    def _read_states(self) -> list[AlarmState]:
        if not self._database.path.exists():
            return []
        with self._database.transaction() as connection:
            return list(_states_of(connection.execute(f"SELECT {_NAMES} FROM states")))

    def _read_journal(self, query: JournalQuery) -> list[JournalEntry]:
        order, beyond = ("DESC", "<") if query.newest_first else ("ASC", ">")
        conditions = ["time BETWEEN ? AND ?"]
        arguments: list[Any] = [query.start, query.end]
        if query.after:
            conditions.append(f"(time, number) {beyond} (?, ?)")
            arguments += query.after
        if query.source:
            conditions.append("substr(name, 1, ?) COLLATE NOCASE IN (?, ?)")
            arguments += [len(query.source) + 1, f"{query.source}.", f"{query.source}#"]
        with self._database.transaction() as connection:
            rows = connection.execute(
                f"SELECT number, {_NAMES} FROM journal WHERE {' AND '.join(conditions)}"
                f" ORDER BY time {order}, number {order} LIMIT ?",
                [*arguments, query.limit],
            ).fetchall()
        return [JournalEntry((state.time, row[0]), state) for row in rows for state in _states_of([row[1:]])]


def _states_of(rows: Iterable[Sequence[Any]]) -> Iterable[AlarmState]:
    for row in rows:
        with contextlib.suppress(ValueError, TypeError):  # a row that somebody has edited
            yield from_row(row)

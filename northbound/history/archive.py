"""Writes the history file, and keeps it within its age and size.

Samples are appended to `fresh`, and moved in bulk to `sorted`, where each tag's lie together. Putting each straight
into its place would rewrite one page for every tag that changed, several times a second, and wear out flash memory.
"""

import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bridge.feed import Change
from bridge.history import EARLIEST, NOT_RECORDED, SECOND
from bridge.state import TYPE_NUMBERS, Database, Unusable
from bridge.values import BAD
from northbound.history.in_use import RecordingLock
from northbound.history.samples import pack
from northbound.history.settings import HistorySettings

FILE = Path("history/history.sqlite")
VERSION = 2
_VERSION_1 = """
CREATE TABLE tags (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE COLLATE NOCASE);
CREATE TABLE fresh (tag INTEGER, time INTEGER, quality INTEGER, type INTEGER, value);
CREATE TABLE sorted (
    tag INTEGER, time INTEGER, quality INTEGER, type INTEGER, value, PRIMARY KEY (tag, time)
) WITHOUT ROWID;
CREATE VIEW samples AS SELECT * FROM sorted UNION ALL SELECT * FROM fresh;
-- The time of each move to `sorted`. Deleting up to one of them at a time keeps each step short.
CREATE TABLE moves (time INTEGER PRIMARY KEY);
-- `alive`: the samples are complete up to this time. `jumped`: when the clock last leapt ahead.
CREATE TABLE clock (alive INTEGER, jumped INTEGER);
INSERT INTO clock VALUES (0, 0);
"""
_TO_VERSION_2 = """
-- When the samples between the move before and this one were last added to. It rises even if the clock goes back.
ALTER TABLE moves ADD COLUMN turn INTEGER NOT NULL DEFAULT 0;
CREATE INDEX moves_by_turn ON moves (turn);
"""
SCHEMA = _VERSION_1 + _TO_VERSION_2

FRESH_BYTES = 1_000_000
"""Every read goes through all of `fresh`, so it stays small."""
_PAGE_BYTES = 4096
"""A move rewrites a page for each tag. Once `fresh` has a page of samples for each, waiting saves little more."""
_FEW_TAGS = 16
JITTER = 2 * SECOND
"""A time that is behind the tag's last by less than this is moved just past it. More is a step of the clock."""
LEAP = 86400 * SECOND
"""After the clock has leapt ahead by this much, nothing expires for as long: it may be wrong."""
_STEP_AHEAD = 60 * SECOND
_ROW_BYTES = 25
_FILL = 0.9
_SMALLEST_FILE = 1_000_000
_LOG_RESERVE = 8_000_000
"""The room on the disk that is left for SQLite's log to grow."""
_TIDY_SECONDS = 0.2
# One statement for many rows: after each statement this thread may wait 5 ms for Python's interpreter lock.
_ROWS_AT_ONCE = 1000

_DELETE_BETWEEN = f"""
DELETE FROM sorted WHERE (tag, time) IN (
    SELECT old.tag, old.time FROM tags CROSS JOIN sorted AS old
    ON old.tag = tags.id AND old.time > :after AND old.time <= (
        -- The sample that still holds at the horizon stays, or a steady tag would have no value at all.
        SELECT time - (quality < {BAD}) FROM sorted WHERE tag = tags.id AND time <= :horizon ORDER BY time DESC LIMIT 1
    )
)"""
_MARK_DELETED = f"""
INSERT OR REPLACE INTO sorted SELECT id, :after + 1, {NOT_RECORDED:d}, 0, NULL FROM tags
WHERE EXISTS (SELECT 1 FROM sorted WHERE tag = id AND time > :after AND time <= :horizon)
    AND (SELECT quality FROM sorted WHERE tag = id AND time <= :after ORDER BY time DESC LIMIT 1) != {NOT_RECORDED:d}"""
_RENEW_MOVES = """
UPDATE moves SET turn = ? WHERE time IN (SELECT (SELECT min(time) FROM moves WHERE time >= fresh.time) FROM fresh)"""
_ENDS = """
SELECT id, name, (SELECT max(time) FROM sorted WHERE tag = id),
    (SELECT quality FROM sorted WHERE tag = id ORDER BY time DESC LIMIT 1),
    (SELECT quality FROM sorted WHERE tag = id AND time <= ? ORDER BY time DESC LIMIT 1)
FROM tags"""

Row = tuple[int, int, int, int, Any]


class Archive:
    """The archive writes the history file. One thread calls all methods. They block, and raise `Unusable`."""

    def __init__(self, folder: Path, settings: HistorySettings) -> None:
        self.database = Database(folder / FILE, VERSION, SCHEMA, settings.min_free, upgrades={2: _TO_VERSION_2})
        self.size = self._used = 0
        self.short_of_room = False
        """The disk, not `max_size`, decides how much is kept."""
        self._lock = RecordingLock(self.database.path.parent)
        self.out_of_order = 0
        """How often a tag's samples went back in time, with the clock."""
        self._settings = settings
        self._resumed = False
        self._ids: dict[str, int] = {}
        self._last: dict[int, int] = {}
        self._overlaps: dict[int, tuple[int, Row]] = {}
        """After the clock went back: each tag's highest time, and its present sample."""
        self._fresh_bytes = 0
        self._alive = self._jumped = 0
        self._expire_at = 0.0

    def append(self, changes: Sequence[Change], now: float) -> None:
        """The first call, and the first after one that failed, marks the time since the last sample as a gap."""
        resumed, self._resumed = self._resumed, False
        try:
            self._append(changes, now, resumed)
        except Exception:
            self._lock.release()
            raise
        self._resumed = True
        self._lock.hold()

    def tidy(self, now: float) -> None:
        """Sort and delete what is due, for a moment only: new samples are waiting."""
        try:
            self._tidy(round(now * SECOND))
        except Unusable:
            self._resumed = False
            self._lock.release()
            raise

    def close(self) -> None:
        self.database.close()
        self._lock.release()

    def _append(self, changes: Sequence[Change], now: float, resumed: bool) -> None:
        self.database.require_room(reusable=self.size - self._used + self.database.log_size())
        with self.database.transaction() as connection:
            if not resumed:
                self._resume(connection)
            moment = round(now * SECOND)
            if not -JITTER < moment - self._alive < _STEP_AHEAD:
                self._sort(connection)  # no move has samples from both sides of a step of the clock
            rows = self._rows(connection, changes)
            rows += self._restate(moment)
            _insert(connection, "fresh", rows)
            self._fresh_bytes += _ROW_BYTES * len(rows) + sum(len(r[4]) for r in rows if isinstance(r[4], str | bytes))
            if self._alive and moment - self._alive > LEAP:
                self._jumped = moment
            self._alive = max([moment, *(row[1] for row in rows if row[1] < moment + JITTER)])
            connection.execute("UPDATE clock SET alive = ?, jumped = ?", (self._alive, self._jumped))

    def _tidy(self, now: int) -> None:
        settings, began = self._settings, time.monotonic()
        expiring = began >= self._expire_at and not 0 <= now - self._jumped < LEAP
        horizon = max(now - round(settings.max_age * SECOND), EARLIEST)
        room = self.database.room() - _LOG_RESERVE
        with self.database.transaction() as connection:
            # On a full disk the file keeps its size. If it shrank, another program could take all its room bit by bit.
            allowed = max(self.database.used(connection)[1] + max(room, 0), _SMALLEST_FILE)
            limit = min(settings.max_size, allowed)
            if expiring or self._fresh_bytes > min(
                FRESH_BYTES, limit / 20, _PAGE_BYTES * max(len(self._ids), _FEW_TAGS)
            ):
                self._sort(connection)
            steps = 0
            while steps < 2 or time.monotonic() < began + _TIDY_SECONDS:  # two, to outrun the one move above
                steps += 1
                if self.database.used(connection)[0] > limit * _FILL and _delete_first_recorded(connection, now):
                    continue
                if expiring and _delete_expired(connection, horizon):
                    continue
                if expiring:
                    self._expire_at = began + min(max(settings.max_age / 100, 1), 3600)
                break
            self._used, self.size = self.database.used(connection)
        self.short_of_room = limit < settings.max_size and self._used > limit * _FILL * _FILL
        unused = self.size - self._used
        if unused and (self.size > settings.max_size or (unused > 16 * FRESH_BYTES and not self.short_of_room)):
            self.database.shrink()

    def _sort(self, connection: sqlite3.Connection) -> None:
        first, last = connection.execute("SELECT min(time), max(time) FROM fresh").fetchone()
        if first is not None:
            (latest,) = connection.execute("SELECT max(time) FROM moves").fetchone()
            (turn,) = connection.execute("SELECT coalesce(max(turn), 0) + 1 FROM moves").fetchone()
            connection.execute("INSERT OR REPLACE INTO moves VALUES (?, ?)", (last, turn))
            if latest is not None and first < latest - JITTER:  # the clock is behind
                connection.execute(_RENEW_MOVES, (turn,))
            connection.execute("INSERT OR REPLACE INTO sorted SELECT * FROM fresh ORDER BY tag, time")
            connection.execute("DELETE FROM fresh")
        self._fresh_bytes = 0

    def _resume(self, connection: sqlite3.Connection) -> None:
        self._sort(connection)
        self._alive, self._jumped = connection.execute("SELECT alive, jumped FROM clock").fetchone()
        connection.execute("DELETE FROM tags WHERE NOT EXISTS (SELECT 1 FROM sorted WHERE tag = id)")
        self._ids, self._last, self._overlaps = {}, {}, {}
        gaps = []
        for number, name, last, last_quality, quality in connection.execute(_ENDS, (self._alive,)).fetchall():
            if last > self._alive and last_quality != NOT_RECORDED:  # it is from before the clock went back
                last += 1
                gaps.append((number, last, int(NOT_RECORDED), 0, None))
            if quality not in (None, NOT_RECORDED):
                gaps.append((number, self._alive + 1, int(NOT_RECORDED), 0, None))
                last = max(last, self._alive + 1)
            self._ids[name], self._last[number] = number, last
        _insert(connection, "fresh", gaps)

    def _rows(self, connection: sqlite3.Connection, changes: Sequence[Change]) -> list[Row]:
        ids, latest, overlaps = self._ids, self._last, self._overlaps
        if names := list({change[0].name for change in changes}.difference(ids)):
            self._register(connection, names)
        rows = []
        for tag, moment, quality, value in changes:
            number, micros, kind = ids[tag.name], round(moment * SECOND), tag.spec.type
            last = latest.get(number, EARLIEST)
            stepped = micros <= last - JITTER
            latest[number] = micros = micros if stepped or micros > last else last + 1
            row = number, micros, int(quality), TYPE_NUMBERS[kind], None if quality >= BAD else pack(kind, value)
            rows.append(row)
            if stepped or number in overlaps:
                self.out_of_order += stepped
                overlaps[number] = max(last, overlaps.get(number, (last,))[0]), row
        return rows

    def _register(self, connection: sqlite3.Connection, names: list[str]) -> None:
        """A name that differs only in letter case is the same tag."""
        _insert(connection, "tags (name)", [(name,) for name in names])
        for part in Database.parts(names, _ROWS_AT_ONCE):
            asked = ", ".join(["(?)"] * len(part))
            self._ids.update(
                connection.execute(f"SELECT column1, id FROM (VALUES {asked}) JOIN tags ON name = column1", part)
            )

    def _restate(self, now: int) -> list[Row]:
        """Once the clock has passed a tag's samples from before it went back, they must not seem to hold."""
        rows = []
        for number, (highest, row) in list(self._overlaps.items()):
            if highest < now:
                del self._overlaps[number]
                if row[1] < highest:
                    rows.append((number, highest + 1, *row[2:]))
                    self._last[number] = highest + 1
        return rows


def _delete_first_recorded(connection: sqlite3.Connection, now: int) -> bool:
    """Delete the samples of the move that was recorded first, whatever their times. Returns whether there was one."""
    found = connection.execute("SELECT time FROM moves ORDER BY turn, time LIMIT 1").fetchone()
    if found is None:
        return False
    (horizon,) = found
    (before,) = connection.execute("SELECT max(time) FROM moves WHERE time < ?", (horizon,)).fetchone()
    after = EARLIEST if before is None else before
    if before is not None and horizon < now:
        # Samples with earlier times stay. They must not seem to hold through the deleted stretch.
        connection.execute(_MARK_DELETED, {"after": after, "horizon": horizon})
        after += 1
    connection.execute(_DELETE_BETWEEN, {"after": after, "horizon": horizon})
    connection.execute("DELETE FROM moves WHERE time = ?", (horizon,))
    return True


def _delete_expired(connection: sqlite3.Connection, horizon: int) -> bool:
    """Delete one move's samples at most. Returns whether more may have expired."""
    (oldest,) = connection.execute("SELECT min(time) FROM moves WHERE time <= ?", (horizon,)).fetchone()
    connection.execute(_DELETE_BETWEEN, {"after": EARLIEST, "horizon": horizon if oldest is None else oldest})
    connection.execute("DELETE FROM moves WHERE time = ?", (oldest,))
    return oldest is not None


def _insert(connection: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    for part in Database.parts(rows, _ROWS_AT_ONCE):
        places = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
        connection.execute(f"INSERT OR IGNORE INTO {table} VALUES {places}", [value for row in part for value in row])

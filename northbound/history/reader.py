"""Reads the history file, beside a running bridge or without one. Everything here blocks on the disk."""

import contextlib
import sqlite3
import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any

from bridge.feed import STANDSTILL
from bridge.history import EARLIEST, LATEST, NOT_RECORDED, SECOND, Sample
from bridge.state import Unusable, check_version, explain
from northbound.history.archive import FILE, VERSION
from northbound.history.in_use import is_recording
from northbound.history.samples import unpack_all

_MOST_ROWS = 4096
_LONGEST_SILENCE = STANDSTILL + 1
_NEWEST = """
SELECT max(time) FROM (
    SELECT max(time) AS time FROM fresh UNION ALL SELECT (SELECT max(time) FROM sorted WHERE tag = id) FROM tags
)"""
_SELECT = "SELECT time, quality, type, value FROM {} WHERE tag = ? AND time BETWEEN ? AND ? ORDER BY time {} LIMIT ?"
_SORTED_UNTIL = "SELECT coalesce(min(time) - 1, ?) FROM fresh"
_FRESH_ROWS_OF_TAG = 500
"""With more than this for each tag, holding the rows of `fresh` costs more than going through it again."""
_TAGS_AT_ONCE = 500
_TIME = itemgetter(0)

Row = tuple[int, int, int, Any]


class Reader:
    """A reader of the history file. Each statement is one transaction, so no export holds up the writer's log."""

    def __init__(self, connection: sqlite3.Connection, cancelled: Callable[[], bool]) -> None:
        self.complete_until: int = connection.execute("SELECT alive FROM clock").fetchone()[0]
        """Nothing is known of any later time."""
        self.interrupted = False
        """Recording has stopped. The gap shows already, although it could not be written yet."""
        self._connection = connection
        self._cancelled = cancelled
        self._gaps: dict[int | None, list[int]] = {}
        self._opened: list[int] = []
        """The tags of the tracks that were opened since `fresh` was last gone through."""
        self._sorted_until: int | None = None
        """Up to this time, no sample is in `fresh`."""
        self._fresh: dict[int | None, list[Row]] = {}
        """The rows of `fresh` for the tracks that were opened last, in the order of their times."""

    def names(self) -> list[str]:
        return [name for (name,) in self._connection.execute("SELECT name FROM tags ORDER BY name")]

    def newest(self) -> int:
        """No sample or gap is later than this now."""
        (stored,) = self._connection.execute(_NEWEST).fetchone()
        return max(int(stored or 0), self.complete_until) + 1

    def track(self, name: str) -> "StoredTrack":
        """A name that was never recorded has an empty track."""
        found = self._connection.execute("SELECT id FROM tags WHERE name = ?", (name,)).fetchone()
        self._opened += found or ()
        return StoredTrack(self, found[0] if found else None)

    def select(self, tag: int | None, low: int, high: int, limit: int, backwards: bool) -> list[Sample]:
        if self._cancelled():
            raise Unusable("the query was given up.")
        samples = self._stored(tag, low, high, limit, backwards)
        if not self.interrupted:
            return samples
        if tag not in self._gaps:
            self._gaps[tag] = self._unwritten_gaps(tag)
        samples += [Sample(gap, NOT_RECORDED, None) for gap in self._gaps[tag] if low <= gap <= high]
        return sorted({sample.micros: sample for sample in samples}.values(), key=_TIME, reverse=backwards)[:limit]

    def _unwritten_gaps(self, tag: int | None) -> list[int]:
        """The times of the gaps that the recorder will write when it resumes."""
        gaps = []
        held = last = self._stored(tag, EARLIEST, LATEST, 1, True)
        if last and last[0].micros > self.complete_until:  # it is from before the clock went back
            held = self._stored(tag, EARLIEST, self.complete_until, 1, True)
            if last[0].quality is not NOT_RECORDED and not self._has_resumed():
                gaps.append(last[0].micros + 1)
        if held and held[0].quality is not NOT_RECORDED:
            gaps.append(self.complete_until + 1)
        return gaps

    def _has_resumed(self) -> bool:
        return bool(self._connection.execute("SELECT alive != ? FROM clock", (self.complete_until,)).fetchone()[0])

    def _stored(self, tag: int | None, low: int, high: int, limit: int, backwards: bool) -> list[Sample]:
        def fetch(table: str) -> list[Row]:
            query = _SELECT.format(table, "DESC" if backwards else "ASC")
            return self._connection.execute(query, (tag, low, high, limit)).fetchall()

        if self._opened and not self.interrupted:
            if self._sorted_until is None:
                self._sorted_until = self._connection.execute(_SORTED_UNTIL, (self.complete_until,)).fetchone()[0]
            if high <= self._sorted_until:
                return unpack_all(fetch("sorted"))
            if not backwards and len(rows := fetch("sorted")) == limit and rows[-1][0] <= self._sorted_until:
                return unpack_all(rows)
            self._hold_fresh()
        rows = fetch("sorted" if tag in self._fresh else "samples")
        if fresh := self._fresh.get(tag):
            if len(rows) == limit:
                low, high = (rows[-1][0], high) if backwards else (low, rows[-1][0])
            if within := fresh[bisect_left(fresh, low, key=_TIME) : bisect_right(fresh, high, key=_TIME)]:
                # A row is in both if it has been moved since `fresh` was read.
                both = rows + within
                rows = sorted(dict(zip(map(_TIME, both), both, strict=True)).values(), key=_TIME, reverse=backwards)
        return unpack_all(rows[:limit])

    def _hold_fresh(self) -> None:
        """`fresh` has no index, so it is gone through once for all open tracks. A row can only move on to `sorted`."""
        tags, self._opened, self._fresh = self._opened[-_TAGS_AT_ONCE:], [], {}
        most = _FRESH_ROWS_OF_TAG * len(tags)
        query = f"SELECT tag, time, quality, type, value FROM fresh WHERE tag IN ({','.join('?' * len(tags))}) LIMIT ?"
        rows = self._connection.execute(query, (*tags, most + 1)).fetchall()
        if len(rows) <= most:
            self._fresh = {tag: [] for tag in tags}
            for row in sorted(rows, key=itemgetter(1)):
                self._fresh[row[0]].append(row[1:])


class StoredTrack:
    """The samples of one tag. No two have the same time."""

    def __init__(self, reader: Reader, tag: int | None) -> None:
        self.complete_until = reader.complete_until
        self._reader = reader
        self._tag = tag

    def between(self, low: int, high: int, *, backwards: bool = False, expect: int = 256) -> Iterator[Sample]:
        """Both ends count. Rows are fetched as they are needed, `expect` of them at first."""
        limit = min(expect, _MOST_ROWS)
        while samples := self._reader.select(self._tag, low, high, limit, backwards):
            yield from samples
            if len(samples) < limit:
                return
            low, high = (low, samples[-1].micros - 1) if backwards else (samples[-1].micros + 1, high)
            limit = max(limit, min(limit * 4, expect * 16, _MOST_ROWS))

    def at_or_before(self, micros: int) -> Sample | None:
        return next(self.between(EARLIEST, micros, backwards=True, expect=1), None)

    def at_or_after(self, micros: int) -> Sample | None:
        return next(self.between(micros, LATEST, expect=1), None)


@contextlib.contextmanager
def reading(folder: Path, cancelled: Callable[[], bool] = bool) -> Iterator[Reader]:
    """`folder` is the state folder. Raises `Unusable`."""
    path = folder.absolute() / FILE
    try:
        path.stat()
        with contextlib.ExitStack() as stack:
            try:
                connection = stack.enter_context(_connected(path, "mode=ro"))
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                    raise
                connection = stack.enter_context(_without_locks(path))
            yield Reader(connection, cancelled)
    except FileNotFoundError:
        raise Unusable(f"there is no history in the state folder {folder}.") from None
    except (sqlite3.Error, PermissionError, NotADirectoryError) as error:
        raise explain(path, error) from error


@contextlib.contextmanager
def reading_from_outside(folder: Path) -> Iterator[Reader]:
    """For a process other than the bridge. Unless a bridge is recording now, each tag ends in a gap."""
    with reading(folder) as reader:
        silent_for = time.time() - reader.complete_until / SECOND
        reader.interrupted = silent_for > _LONGEST_SILENCE or not is_recording((folder / FILE).parent)
        yield reader


@contextlib.contextmanager
def _connected(path: Path, options: str, *, private: bool = False) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{options}", uri=True)) as connection:
        if private:  # SQLite then keeps the index of its log in memory, not in a file
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        check_version(connection, path, VERSION)
        yield connection


@contextlib.contextmanager
def _without_locks(path: Path) -> Iterator[sqlite3.Connection]:
    """SQLite's locks need a file beside the database, which cannot be made in a folder that is read-only."""
    log = Path(f"{path}-wal")

    def versions() -> list[tuple[int, int]]:
        return [(file.stat().st_size, file.stat().st_mtime_ns) for file in (path, log) if file.exists()]

    before = versions()
    # After a crash, the latest samples are in the log.
    options = "mode=ro&vfs=unix-none" if log.exists() and log.stat().st_size else "mode=ro&immutable=1"
    with _connected(path, options, private=True) as connection:
        yield connection
        if versions() != before:
            raise Unusable(f"{path} was written while it was read, so the result may be wrong. Try again.")

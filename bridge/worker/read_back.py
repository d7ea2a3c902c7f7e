"""Lets the read that follows a write pass the deadband: a client must see what it has written."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bridge.driver import Result
from bridge.values import Value
from bridge.worker.changes import LOST, UNREAD, Source

_DIFFERS_FROM_ALL = object()


class _Write(NamedTuple):
    before: object
    """The point's last result before the write."""
    value: Value | None
    """None for a write of some bits."""


class ReadBacks:
    """The read-backs are the points with a deadband whose latest write has not shown in a read yet.

    The first read may be too early, as some devices take a cycle to show a write. So the deadband stays off until
    a read brings the written value, or anything new.
    """

    def __init__(self) -> None:
        self._waiting: dict[Source, _Write] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def expect(self, source: Source, value: Value | None) -> None:
        if any(sink.deadband for sink in source.sinks):
            self._waiting[source] = _Write(source.result, value)

    def clear(self) -> None:
        self._waiting.clear()

    @contextlib.contextmanager
    def without_deadbands(self, sources: Sequence[Source], results: Sequence[Result]) -> Iterator[None]:
        """Detect the changes of one read inside this."""
        pairs = zip(sources, results, strict=True)
        written = [(source, result) for source, result in pairs if source in self._waiting]
        deadbands = {sink: sink.deadband for source, _ in written for sink in source.sinks}
        for source, result in written:
            write = self._waiting[source]
            if result == write.value or result != write.before:
                del self._waiting[source]
            if source.result is not LOST and source.result is not UNREAD:
                source.result = _DIFFERS_FROM_ALL  # the deadband may have held this same result back before
        for sink in deadbands:
            sink.deadband = 0.0
        try:
            yield
        finally:
            for sink, deadband in deadbands.items():
                sink.deadband = deadband

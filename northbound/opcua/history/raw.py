"""Raw and at-time reads (Part 11, 6.5). They block on the disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from itertools import islice
from typing import NamedTuple, Protocol

from bridge.history import EARLIEST, LATEST, SECOND, Sample, Track, to_micros
from bridge.values import DataType, Value
from northbound.opcua.status import Status


class Origin(IntEnum):
    """The origin of a value is told by the historian's info bits. Each includes the bit that says they are there."""

    CALCULATED = 0x0401
    INTERPOLATED = 0x0402
    PARTIAL = 0x0404
    MULTI_VALUE = 0x0410


class Answer(NamedTuple):
    """An answer is one value of a history read, with its status."""

    micros: int
    status: int
    value: Value | None = None
    type: DataType = DataType.FLOAT64


class Progress(NamedTuple):
    """Progress says where a page ended. It is a time, so samples that come or go meanwhile shift nothing."""

    done: int = 0
    last: int | None = None


class Read(Protocol):
    """A read is one node's question to the history."""

    def answers(self, track: Track, progress: Progress, expect: int) -> Iterator[Answer | Sample]:
        """All that follow `progress`. The caller takes about `expect` of them."""


@dataclass(frozen=True)
class RawRead:
    """A raw read goes from `first`, which counts, towards `end`, which does not unless they are equal."""

    first: int
    end: int | None
    backwards: bool
    bounds: bool
    total: int | None = None
    """The most values in all pages together."""

    def answers(self, track: Track, progress: Progress, expect: int) -> Iterator[Answer | Sample]:
        left = None if self.total is None else self.total - progress.done
        return islice(self._all(track, progress.last, expect), left)

    def _all(self, track: Track, last: int | None, expect: int) -> Iterator[Answer | Sample]:
        step = -1 if self.backwards else 1
        behind, ahead = (track.at_or_before, track.at_or_after)[::step]
        if self.bounds and last is None:
            yield behind(self.first) or Answer(self.first, Status.BadBoundNotFound)
            last = self.first
        near = self.first if last is None else last + step
        end = self.first + step if self.end == self.first else self.end
        far = (EARLIEST if self.backwards else LATEST) if end is None else end - step
        samples = track.between(*(near, far)[::step], backwards=self.backwards, expect=expect)
        if not self.bounds:
            yield from samples
            return
        for sample in samples:
            last = sample.micros
            yield sample
        if last is not None:
            if end is None:
                yield Answer(last + step * SECOND, Status.BadBoundNotFound)  # an open end has no time of its own
            else:
                yield ahead(end) or Answer(end, Status.BadBoundNotFound)


@dataclass(frozen=True)
class AtTimeRead:
    """An at-time read gives the value that held at each time: nothing is sloped, and no gap is bridged."""

    times: Sequence[datetime]

    def answers(self, track: Track, progress: Progress, expect: int) -> Iterator[Answer | Sample]:
        for micros in map(to_micros, self.times[progress.done :]):
            held = track.at_or_before(micros)
            if held and held.micros == micros:
                yield held
            elif held is None or held.value is None or micros > track.complete_until:
                yield Answer(micros, Status.BadNoData)
            else:
                yield Answer(micros, int(held.quality) | Origin.INTERPOLATED, held.value, held.type)

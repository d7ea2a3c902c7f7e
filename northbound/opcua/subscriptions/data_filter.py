"""A DataChangeFilter (Part 4): which changes of a value a client wants."""

from dataclasses import dataclass

from asyncua import ua

from bridge.tags import Tag
from northbound.opcua.wire import encoding
from northbound.opcua.wire.ranges import IndexRange

Trigger = ua.DataChangeTrigger
_STATUS_ONLY = int(Trigger.Status)


@dataclass(frozen=True, slots=True)
class DataChangeFilter:
    """A DataChangeFilter and an index range."""

    index_range: IndexRange
    trigger: int = Trigger.StatusValue
    band: float | None = None
    percent: bool = False

    def is_news(self, data: bytes, reported: bytes, tag: Tag | None) -> bool:
        """Compares with the value last reported, not the last sample: a slow ramp must get through a deadband."""
        if self.band is not None and self.trigger != _STATUS_ONLY and (step := encoding.step(reported, data)) > 0:
            return step > (self._width(self.band, tag) if self.percent else self.band)
        value, status, times = encoding.split(data)
        old_value, old_status, old_times = encoding.split(reported)
        if status != old_status or self.trigger == Trigger.Status:
            return status != old_status
        if value == old_value:  # Part 4: with a deadband, a new source time alone is no change
            return self.trigger == Trigger.StatusValueTimestamp and self.band is None and times[:-8] != old_times[:-8]
        if self.band is None:
            return True
        return not abs(encoding.number(value) - encoding.number(old_value)) <= self._width(self.band, tag)

    def _width(self, band: float, tag: Tag | None) -> float:
        """The range is looked up each time, as a reload may change it."""
        if not self.percent:
            return band
        span = tag.spec.range if tag else None
        return band * (abs(span[1] - span[0]) / 100) if span else 0.0

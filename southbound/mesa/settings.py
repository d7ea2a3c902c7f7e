"""The keys that both Mesa drivers have."""

from typing import Annotated

from pydantic import AfterValidator, Field

from bridge.settings import DeviceSettings, Integer, Period, Settings


def _cycle(seconds: float) -> float:
    if not 0.002 <= seconds <= 1:
        raise ValueError("must be between 2ms and 1s.")
    return seconds


class RemoteSettings(Settings):
    mode: Annotated[Integer, Field(ge=0, le=255)] = 0
    """The remote's software mode, which decides what its process data holds."""
    unit: Annotated[Integer, Field(ge=0, lt=2**32)] | None = None
    """The unit number on the remote's label. Where it is given, any other remote is refused."""


class CyclicSettings(DeviceSettings):
    cycle: Annotated[Period, AfterValidator(_cycle)] = 0.01
    """How often outputs and inputs are exchanged. Keep it under a third of the remote's watchdog time."""

    @property
    def freshness(self) -> float:
        """The age up to which the result of a cycle serves as a read."""
        return 3 * self.cycle

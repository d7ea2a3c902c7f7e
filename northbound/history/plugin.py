"""What history adds to the mapping."""

from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator

from bridge.mapping.model import Mapping
from bridge.mapping.problems import Problems
from bridge.server import Server, ServerPlugin
from bridge.settings import Period, Size
from bridge.state import State
from northbound.history.selection import Choice, DeviceChoice, check_choice

if TYPE_CHECKING:
    from bridge.core import Bridge

SECTION = "history"


def _roomy(size: int) -> int:
    if size < 1_000_000:
        raise ValueError("must be at least 1MB.")
    return size


FileSize = Annotated[Size, AfterValidator(_roomy)]


class HistorySettings(Choice):
    max_age: Period = 30 * 86400.0
    """Older samples are deleted."""
    max_size: FileSize = 1_000_000_000
    """The oldest samples are deleted to keep the file within this."""
    min_free: Size = 50_000_000
    """Recording stops while the disk has less room than this, which is left for the audit log and the system."""


class HistoryPlugin(ServerPlugin[HistorySettings]):
    Settings = HistorySettings
    device_keys = {SECTION: DeviceChoice}
    tag_keys = {SECTION: bool}

    @classmethod
    def implied(cls, mapping: Mapping) -> bool:
        return any(any(keys.get(SECTION, {}).values()) for keys in (mapping.tag_keys, mapping.device_keys))

    @classmethod
    def check(cls, settings: HistorySettings, mapping: Mapping, state: State | None, problems: Problems) -> None:
        check_choice(SECTION, settings, mapping, problems)
        if not settings.tags and not cls.implied(mapping):
            advice = "List patterns under `tags` here, or give a tag or a device `history: true`."
            problems.add([SECTION], f"no tag is recorded. {advice}", warning=True)

    @classmethod
    def create(cls, settings: HistorySettings, bridge: "Bridge") -> Server:
        from northbound.history.recorder import Recorder

        return Recorder(settings, bridge)

"""The record of the devices that a person has disabled. It outlives reloads and restarts."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from bridge.mapping.config import DeviceConfig
from bridge.storage.folder import DamagedState, State

FILE = "disabled.json"
VERSION = 1
MAX_LIFTED = 1000


class Disabling(NamedTuple):
    """A disabling says who took a device out of service, and when."""

    who: str
    time: float
    comment: str
    claims: list[str]
    """The device's ports or cards. By these it is known again if it is renamed."""

    def __str__(self) -> str:
        when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(self.time))
        comment = f" ({self.comment})" if self.comment else ""
        return f"disabled by {self.who} at {when}{comment}."


def claims_of(config: DeviceConfig) -> list[str]:
    return sorted(config.driver.claims(config.settings).values())


def _parse(document: Any) -> tuple[dict[str, Disabling], list[float]]:
    entries = {
        name: Disabling(str(entry["who"]), float(entry["time"]), str(entry["comment"]), list(entry["claims"]))
        for name, entry in document["devices"].items()
    }
    return entries, [float(at) for at in document.get("lifted", ())]


class DisabledRecord:
    """The record holds a disabling for each device, by its name in lower case. A removed device keeps its own."""

    def __init__(self, state: State) -> None:
        self.entries: dict[str, Disabling] = {}
        self.lifted: list[float] = []
        """The times of the latest disablings that were ended. A partner that missed the end may still have them."""
        self._state = state

    def load(self) -> None:
        """Raises `UserError`: without the record, a device would come back by surprise."""
        document = self._state.load(FILE, VERSION) or {"devices": {}}
        try:
            self.entries, self.lifted = _parse(document)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            advice = "Restore it from a backup, or delete it to enable all devices."
            raise DamagedState(f"{self._state.folder / FILE} is damaged ({error!r}). {advice}") from error

    def save(self, entries: Mapping[str, Disabling]) -> None:
        """Blocks on the disk, and raises OSError."""
        self._state.save(FILE, VERSION, self.as_document(entries))

    def as_document(self, entries: Mapping[str, Disabling]) -> dict[str, Any]:
        """The record as it is once `entries` are all that is left of it."""
        devices = {name: entry._asdict() for name, entry in sorted(entries.items())}
        return {"devices": devices, "lifted": self._lifted_with(entries)}

    def keep_only(self, entries: dict[str, Disabling]) -> None:
        self.lifted, self.entries = self._lifted_with(entries), entries

    def _lifted_with(self, entries: Mapping[str, Disabling]) -> list[float]:
        ended = (entry.time for name, entry in self.entries.items() if name not in entries)
        return sorted({*self.lifted, *ended})[-MAX_LIFTED:]

    def merge(self, document: Any) -> bool:
        """Add another bridge's record. A disabling holds until that very one is lifted. Returns whether it is news."""
        entries, lifted = _parse(document)
        lifted = sorted({*self.lifted, *lifted})[-MAX_LIFTED:]
        both = sorted([*self.entries.items(), *entries.items()], key=lambda item: item[1].time)
        entries = {name: entry for name, entry in both if entry.time not in lifted}
        is_news = (entries, lifted) != (self.entries, self.lifted)
        self.entries, self.lifted = entries, lifted
        return is_news

    def names_for(self, config: DeviceConfig, devices: Mapping[str, DeviceConfig]) -> list[str]:
        """The entries that hold for a device: its own, and that of a removed device with the same port or card."""
        if not self.entries:
            return []
        present, claims = {name.lower() for name in devices}, set(claims_of(config))
        return [
            name
            for name, entry in self.entries.items()
            if name == config.name.lower() or (name not in present and claims.intersection(entry.claims))
        ]

    def reason_for(self, config: DeviceConfig, devices: Mapping[str, DeviceConfig]) -> str:
        """Why the device is disabled. Empty if it is not."""
        if names := self.names_for(config, devices):
            return str(self.entries[names[0]])
        return "" if config.enabled else "disabled by `enabled: false` in the mapping."

"""What Sparkplug adds to the mapping."""

from typing import TYPE_CHECKING

from bridge.mapping.model import Mapping
from bridge.mapping.problems import Problems
from bridge.server import Server, ServerPlugin
from bridge.state import State
from northbound.history.selection import DeviceChoice, all_known, check_choice, check_patterns, chooser
from northbound.sparkplug.names import place
from northbound.sparkplug.settings import SECTION, SparkplugSettings

if TYPE_CHECKING:
    from bridge.core import Bridge


class SparkplugPlugin(ServerPlugin[SparkplugSettings]):
    Settings = SparkplugSettings
    device_keys = {SECTION: DeviceChoice}
    tag_keys = {SECTION: bool}

    @classmethod
    def check(cls, settings: SparkplugSettings, mapping: Mapping, state: State | None, problems: Problems) -> None:
        check_choice(SECTION, settings, mapping, problems)
        if settings.allow_write and all_known(mapping):
            layouts = mapping.layouts.items()
            names = [f"{device}.{spec.name}" for device, layout in layouts for spec in layout.tags if spec.writable]
            check_patterns((SECTION, "allow_write"), settings.allow_write, names, problems, "writable tag's full name")
        exposed = [broker for broker in settings.broker if not (broker.tls or broker.address.is_loopback)]
        if exposed and (settings.username or settings.allow_write):
            text = f"{exposed[0]} is not encrypted: the password and commands can be read and forged. Use mqtts://."
            problems.add((SECTION, "broker"), text, warning=True)

    @classmethod
    def listing(cls, settings: SparkplugSettings, mapping: Mapping, state: State) -> dict[str, dict[str, str]]:
        chosen = chooser(SECTION, settings, mapping)
        return {
            f"{device}.{spec.name}": place(settings, device, spec).columns(settings)
            for device, layout in mapping.layouts.items()
            for spec in layout.tags
            if chosen(device, spec.name)
        }

    @classmethod
    def create(cls, settings: SparkplugSettings, bridge: "Bridge") -> Server:
        from northbound.sparkplug.server import EdgeNode

        return EdgeNode(settings, bridge)

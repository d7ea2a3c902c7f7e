"""What the OPC UA server adds to the mapping."""

from typing import TYPE_CHECKING

from bridge.mapping.model import Mapping
from bridge.mapping.problems import Problems
from bridge.server import Server, ServerPlugin
from bridge.state import State
from northbound.opcua.settings import Anonymous, OpcUaSettings, Security

if TYPE_CHECKING:
    from bridge.core import Bridge

NAMESPACE = 2
NAMESPACE_URI = "urn:fieldbridge:tags"


def columns(name: str) -> dict[str, str]:
    return {"node_id": f"ns={NAMESPACE};s={name}"}


class OpcUaPlugin(ServerPlugin[OpcUaSettings]):
    Settings = OpcUaSettings

    @classmethod
    def check(cls, settings: OpcUaSettings, mapping: Mapping, state: State | None, problems: Problems) -> None:
        if (
            settings.anonymous is Anonymous.WRITE
            and settings.security is Security.NONE
            and not settings.listen.is_loopback
        ):
            text = f"anybody who can reach {settings.listen} may write, with no certificate and no password."
            problems.add(("opcua", "anonymous"), text, warning=True)

    @classmethod
    def listing(cls, settings: OpcUaSettings, mapping: Mapping, state: State) -> dict[str, dict[str, str]]:
        names = (f"{device}.{spec.name}" for device, layout in mapping.layouts.items() for spec in layout.tags)
        return {name: columns(name) for name in names}

    @classmethod
    def create(cls, settings: OpcUaSettings, bridge: "Bridge") -> Server:
        from northbound.opcua.server import OpcUaServer

        return OpcUaServer(settings, bridge)

"""What the OPC UA server adds to the mapping."""

from collections.abc import Sequence

from bridge.checks import LoadedMapping, Problems
from bridge.server import BridgeView, Server, ServerPlugin
from bridge.settings import HostPort
from bridge.state import State
from northbound.opcua.library import import_asyncua
from northbound.opcua.namespace import columns
from northbound.opcua.settings import Anonymous, OpcUaSettings, Security


class OpcUaPlugin(ServerPlugin[OpcUaSettings]):
    """The OPC UA plugin checks the `opcua` section and builds the server."""

    Settings = OpcUaSettings
    list_formats = ("nodeset", "kepware", "ignition")
    broker_key = "reverse_connect"

    @classmethod
    def check(cls, settings: OpcUaSettings, mapping: LoadedMapping, state: State | None, problems: Problems) -> None:
        if (
            settings.anonymous is Anonymous.WRITE
            and settings.security is Security.NONE
            and not settings.listen.is_loopback
        ):
            text = f"anybody who can reach {settings.listen} may write, with no certificate and no password."
            problems.add(("opcua", "anonymous"), text, warning=True)

    @classmethod
    def brokers(cls, settings: OpcUaSettings) -> Sequence[HostPort]:
        return settings.reverse_clients

    @classmethod
    def listing(cls, settings: OpcUaSettings, mapping: LoadedMapping, state: State) -> dict[str, dict[str, str]]:
        names = (f"{device}.{spec.name}" for device, layout in mapping.layouts.items() for spec in layout.tags)
        return {name: columns(name) for name in names}

    @classmethod
    def export(cls, form: str, settings: OpcUaSettings, mapping: LoadedMapping, state: State) -> bytes:
        from northbound.opcua.space import client_lists

        if form == "kepware":
            return client_lists.kepware(mapping)
        if form == "ignition":
            return client_lists.ignition(mapping)
        from northbound.opcua.space.nodeset import nodeset

        return nodeset(mapping)

    @classmethod
    def build(cls, settings: OpcUaSettings, bridge: BridgeView) -> Server:
        import_asyncua()
        from northbound.opcua.server import OpcUaServer

        return OpcUaServer(settings, bridge)

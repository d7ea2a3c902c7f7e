"""What the web server adds to the mapping."""

from typing import TYPE_CHECKING

from bridge.server import Server, ServerPlugin
from northbound.web.settings import WebSettings

if TYPE_CHECKING:
    from bridge.core import Bridge


class WebPlugin(ServerPlugin[WebSettings]):
    Settings = WebSettings

    @classmethod
    def create(cls, settings: WebSettings, bridge: "Bridge") -> Server:
        from northbound.web.server import WebServer

        return WebServer(settings, bridge)

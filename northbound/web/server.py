"""The web port: its connections, its routes and the rules that every answer follows."""

import asyncio
import hashlib
import logging
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import structlog
from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder

from bridge.errors import UserError
from bridge.role import Role
from bridge.server import BridgeView, Client, Server
from bridge.users import User
from northbound.web.access import Gate, Viewers, names_loopback
from northbound.web.api import Api, Json
from northbound.web.changes import Caller, Changes
from northbound.web.definitions import Definitions
from northbound.web.listener import Listener
from northbound.web.metrics import BridgeMetrics
from northbound.web.settings import Metrics, WebSettings
from northbound.web.tls import tls_context

MAX_CONNECTIONS = 128
MAX_BODY = 16 * 1024
MAX_URL = 32 * 1024
IDLE_CONNECTION = 75.0
PROBES = ("/healthz", "/readyz")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Server": "fieldbridge",
}
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
log = structlog.get_logger()


class WebServer(Server):
    """The web server serves the page, the health checks and the metrics."""

    def __init__(self, settings: WebSettings, bridge: BridgeView) -> None:
        self._settings = settings
        self._bridge = bridge
        self._definitions = Definitions()
        self._api = Api(bridge, self._definitions if settings.write else None)
        self._gate = Gate(settings, bridge.logins)
        self._viewers = Viewers()
        self._metrics = BridgeMetrics(bridge)
        self._counts = Counter({"requests_total": 0, "requests_refused_total": 0})
        self._listener: Listener | None = None
        self._disconnects: list[Callable[[], None]] = []
        self._tls: ssl.SSLContext | None = None
        self._runner: web.AppRunner | None = None
        self._app = self._application()

    async def start(self) -> None:
        bridge, settings = self._bridge, self._settings
        self._tls = await asyncio.to_thread(tls_context, settings)
        if self._tls:  # each handshake takes the latest context, so that a reload brings a renewed certificate
            self._tls.sni_callback = lambda link, _name, _first: setattr(link, "context", self._tls)
        self._disconnects = [
            bridge.tags.on_reshape(lambda device, _added, _removed: self._api.tree.forget(device)),
            bridge.tags.on_revise(lambda *_: self._api.tree.forget()),
            bridge.events.raised.connect(self._metrics.count),
        ]
        library_log = logging.getLogger(__name__)
        library_log.filters = [self._is_our_fault]
        self._runner = web.AppRunner(
            self._app,
            logger=library_log,
            access_log=None,
            shutdown_timeout=1,
            keepalive_timeout=IDLE_CONNECTION,
            max_line_size=MAX_URL,
        )
        await self._runner.setup()
        assert self._runner.server
        self._listener = Listener(self._runner.server, self._tls, MAX_CONNECTIONS)
        await self._listener.start(settings.listen)
        if settings.asks_password and not await bridge.logins.current():
            log.warning("the web page asks for a password, and there is no user. Add one with `fieldbridge user add`.")
        elif settings.write and not await bridge.logins.current():
            log.warning("web.write needs a user to sign in, and there is none. Add one with `fieldbridge user add`.")
        if not (settings.listen.is_loopback or self._tls):
            log.warning("the web page's passwords cross the network in the clear. Set web.certificate and web.key.")

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
        if self._runner:
            await self._runner.cleanup()
        if self._listener:
            await self._listener.drop_all()
        for disconnect in self._disconnects:
            disconnect()
        self._api.traces.close()

    async def remap(self) -> None:
        self._api.tree.forget()
        try:
            self._tls = await asyncio.to_thread(tls_context, self._settings)
        except UserError as error:
            log.error(f"{error} The certificate from before stays in use.")

    def urls(self) -> Sequence[str]:
        return [f"{'https' if self._settings.certificate else 'http'}://{self._settings.listen}/"]

    def clients(self) -> Sequence[Client]:
        return self._viewers.present()

    def counters(self) -> dict[str, float]:
        return {
            **self._counts,
            "connections_dropped_total": self._listener.dropped if self._listener else 0,
            "sessions_dropped_total": self._gate.evicted,
            "traced_devices": len(self._api.traces),
            "trace_entries_missed_total": self._api.traces.missed,
        }

    def _is_our_fault(self, record: logging.LogRecord) -> bool:
        """What is not HTTP is only counted: a scanner would fill the log, and a header may hold a password."""
        if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError):
            self._counts["requests_refused_total"] += 1
            return False
        return True

    def _application(self) -> web.Application:
        app = web.Application(middlewares=[self._screen], client_max_size=MAX_BODY)
        app.on_response_prepare.append(_add_headers)
        api = self._api
        questions = api.overview, api.tags, api.values, api.history, api.clients, api.writes, api.events, api.trace
        for question in (*questions, api.alarms, api.actions):
            app.router.add_get(f"/api/{question.__name__}", self._guarded(question))
        if self._settings.write:
            changes = Changes(self._bridge, self._definitions)
            for change in (changes.write, changes.call, changes.confirm, changes.alarms, changes.trust, changes.switch):
                app.router.add_post(f"/api/change/{change.__name__}", self._changing(change))
        app.router.add_post("/api/session", self._log_in)
        app.router.add_delete("/api/session", self._log_out)
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/readyz", self._readyz)
        app.router.add_get("/metrics", self._scrape)
        for path in _STATIC.rglob("*"):
            if path.suffix in _TYPES:
                app.router.add_get(f"/{path.relative_to(_STATIC)}".removesuffix("index.html"), _asset(path))
        return app

    @web.middleware
    async def _screen(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._counts["requests_total"] += 1
        try:
            if request.path not in PROBES:
                if not (self._settings.asks_password or names_loopback(request.headers.get(hdrs.HOST, "localhost"))):
                    raise web.HTTPForbidden(
                        text="Without a password this port answers only as localhost or a loopback address. "
                        "Behind a proxy, set `login: always` in the mapping's `web` section."
                    )
                if request.path != "/" and request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
                    raise web.HTTPForbidden(text="Other web sites may not use this address.")
            return await handler(request)
        except web.HTTPClientError:
            self._counts["requests_refused_total"] += 1
            raise

    def _guarded(self, question: Callable[[web.Request, User | None], Awaitable[Json]]) -> Handler:
        async def answer(request: web.Request) -> web.Response:
            if (name := await self._gate.admit(request)) is None:
                # No Basic challenge: the browser would put its own dialog over the page's form.
                raise web.HTTPUnauthorized(text="Sign in first.", headers={hdrs.WWW_AUTHENTICATE: "Cookie"})
            user = await self._gate.signed_in(request) if self._settings.write else None
            name = user.name if user else name
            self._viewers.note(request.remote or "", name)
            return web.json_response({**await question(request, user), "user": name})

        return answer

    def _changing(self, change: Callable[[Caller, Json], Awaitable[Json]]) -> Handler:
        async def answer(request: web.Request) -> web.Response:
            body = await _json(request)  # first, so that a slow sender cannot outlast its own rights
            user = await self._gate.admit_change(request)
            if not isinstance(body, dict):
                raise web.HTTPBadRequest(text="Send a JSON object.")
            return web.json_response(await change(Caller(user, f"web:{user.name}@{request.remote}"), body))

        return answer

    async def _log_in(self, request: web.Request) -> web.Response:
        match await _json(request):
            case {"name": str(name), "password": str(password)}:
                return await self._gate.log_in(request, name, password)
        raise web.HTTPBadRequest(text="Send a JSON object with `name` and `password`.")

    async def _log_out(self, request: web.Request) -> web.Response:
        return self._gate.log_out(request)

    async def _healthz(self, _request: web.Request) -> web.Response:
        if self._bridge.stuck:
            return web.Response(status=503, text="stuck: the bridge no longer watches its workers\n")
        if missing := self._bridge.missing_servers:
            return web.Response(status=503, text=f"a server is missing: {', '.join(missing)}\n")
        return web.Response(text="ok\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        if not self._bridge.ready:
            return web.Response(status=503, text="not ready: the bridge is starting or stopping\n")
        health, redundancy = await self._healthz(request), self._bridge.redundancy
        if redundancy is None or health.status != 200:
            return health
        # Without the reason: this needs no password, and the reason may name other computers.
        role = redundancy.role
        if role is Role.ACTIVE or (role is Role.STANDBY and request.query.get("standby") == "ok"):
            return web.Response(text=f"ok: {role}\n")
        return web.Response(status=503, text=f"not active: {role}\n")

    async def _scrape(self, request: web.Request) -> web.Response:
        if self._settings.metrics is Metrics.LOGIN and await self._gate.admit(request) is None:
            raise web.HTTPUnauthorized(
                text="Send a user's name and password, or set `metrics: open` in the mapping's `web` section.",
                headers={hdrs.WWW_AUTHENTICATE: 'Basic realm="fieldbridge", charset="UTF-8"'},
            )
        encode, content_type = choose_encoder("text/plain")
        return web.Response(body=encode(self._metrics.registry), headers={hdrs.CONTENT_TYPE: content_type})


async def _json(request: web.Request) -> object:
    """Only JSON is read: a form on another site cannot send that."""
    try:
        return await request.json() if request.content_type == "application/json" else None
    except (ValueError, LookupError, RecursionError):
        return None


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.headers.setdefault(hdrs.CACHE_CONTROL, "no-store")


def _asset(path: Path) -> Handler:
    """Read once, so that no request names a file, and an upgrade in place cannot mix two versions."""
    body = path.read_bytes()
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:16]}"', "Cache-Control": "no-cache"}

    async def serve(request: web.Request) -> web.Response:
        if request.headers.get(hdrs.IF_NONE_MATCH) == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, content_type=_TYPES[path.suffix], charset="utf-8", headers=headers)

    return serve

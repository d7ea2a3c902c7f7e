"""The bridge's end of the control socket."""

import asyncio
import contextlib
import pwd
import select
import socket
import struct
from functools import partial

from bridge.control.alarms import ALARM_OPERATIONS
from bridge.control.handover import HANDOVER_OPERATIONS
from bridge.control.operations import OPERATIONS, ControlSession
from bridge.control.protocol import MAX_LINE, NAME, Talk, socket_path
from bridge.control.recording import record
from bridge.control.status import STATUS_OPERATIONS, readiness
from bridge.errors import UserError
from bridge.runtime.core import Bridge
from bridge.runtime.reloader import Reloader
from bridge.storage.folder import share_owner
from bridge.values import Rejected

MAX_CLIENTS = 32


class ControlServer:
    """The control server listens on the socket in the state folder."""

    def __init__(self, bridge: Bridge, reloader: Reloader) -> None:
        self._bridge = bridge
        self._operations = OPERATIONS | ALARM_OPERATIONS | STATUS_OPERATIONS | HANDOVER_OPERATIONS
        self._operations |= {"readiness": partial(readiness, reloader), "record": record}
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[None] | None] = set()
        self._answering = 0
        self._silent: dict[asyncio.StreamWriter, None] = {}
        """Connections that have sent no request yet, oldest first."""

    async def start(self) -> None:
        """The state folder is locked by now, so a socket that is there was left by a crash."""
        file = self._bridge.state.folder / NAME
        link = socket.socket(socket.AF_UNIX)
        try:
            file.unlink(missing_ok=True)
            with socket_path(file.parent) as path:
                link.bind(path)
            file.chmod(0o600)
            share_owner(file)
        except OSError as error:
            link.close()
            raise UserError(f"cannot make {file}: {error.strerror}.") from error
        self._server = await asyncio.start_unix_server(self._serve, sock=link, limit=MAX_LINE)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            (self._bridge.state.folder / NAME).unlink(missing_ok=True)
            tasks = [task for task in self._clients if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        talk, task = Talk(reader, writer), asyncio.current_task()
        self._clients.add(task)
        self._silent[writer] = None
        if len(self._silent) > MAX_CLIENTS:
            oldest = next(iter(self._silent))
            del self._silent[oldest]
            oldest.close()
        try:
            with contextlib.suppress(ConnectionError, asyncio.CancelledError):
                await self._answer(talk)
        finally:
            self._clients.discard(task)
            self._silent.pop(writer, None)
            writer.close()

    async def _answer(self, talk: Talk) -> None:
        try:
            request = await talk.receive()
            self._silent.pop(talk.writer, None)
            if self._answering >= MAX_CLIENTS:
                raise UserError(f"{MAX_CLIENTS} commands are already connected to the bridge.")
            if request is not None and not _has_left(talk):
                operation = self._operations[request.pop("op")]
                self._answering += 1
                try:
                    await talk.send(await operation(ControlSession(self._bridge, talk, _who(talk)), **request))
                finally:
                    self._answering -= 1
        except (UserError, Rejected) as error:
            await talk.send({"error": str(error)})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            await talk.send({"error": f"the bridge cannot understand the request ({error!r:.100})."})


def _has_left(talk: Talk) -> bool:
    """A command may have given up while the bridge stood still. Its request must not be carried out late."""
    if talk.writer.is_closing():
        return True
    poller = select.poll()
    poller.register(talk.writer.get_extra_info("socket").fileno(), select.POLLHUP)
    return bool(poller.poll(0))


def _who(talk: Talk) -> str:
    credentials = talk.writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    user = struct.unpack("iII", credentials)[1]
    try:
        return f"cli:{pwd.getpwuid(user).pw_name}"
    except KeyError:
        return f"cli:{user}"

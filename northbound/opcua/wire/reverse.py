"""Reverse connect (Part 6, 7.1.3): the server opens the socket, for a client that a firewall keeps from doing so.

After the ReverseHello it is a connection like any other, and passes the same checks. The server keeps one socket
without a session open to the client, so the client can start a new session at any time.
"""

import asyncio
import os
from collections.abc import Callable

import structlog

from bridge.backoff import Backoff
from bridge.settings import HostPort
from northbound.opcua import limits
from northbound.opcua.wire.connection import Connection

_LOOK_EVERY = 0.1
log = structlog.get_logger()


async def keep_connecting(client: HostPort, make: Callable[[], Connection]) -> None:
    """Runs until it is cancelled. `make` gives a connection that will send the ReverseHello."""
    pauses, last_trouble = Backoff(*limits.REVERSE_PAUSE), ""
    while True:
        trouble = await _offer(client, make)
        if trouble and trouble != last_trouble:
            log.warning("an OPC UA reverse connection failed, and is tried again", client=str(client), reason=trouble)
        if not trouble:
            pauses.reset()
        last_trouble = trouble
        await asyncio.sleep(pauses.next())


async def _offer(client: HostPort, make: Callable[[], Connection]) -> str:
    """Open one socket, and wait until it has a session or is closed. Returns what went wrong, if anything."""
    try:
        async with asyncio.timeout(limits.REVERSE_CONNECT_TIME):
            _, connection = await asyncio.get_running_loop().create_connection(make, *client)
    except TimeoutError:
        return "no answer"
    except OSError as error:
        return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    while not (connection.closed or connection.sessions):
        await asyncio.sleep(_LOOK_EVERY)
    if connection.is_open or connection.unused:
        return ""
    return connection.fault or "the client closed the socket"

"""The commands' end of the control socket."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from bridge.control.protocol import MAX_LINE, Message, Talk, socket_path
from bridge.errors import UserError

ANSWER_LIMIT = 300.0


@contextlib.asynccontextmanager
async def connect(folder: Path, op: str, **fields: Any) -> AsyncIterator[Talk]:
    try:
        with socket_path(folder) as path:
            talk = Talk(*await asyncio.open_unix_connection(path, limit=MAX_LINE))
    except PermissionError:
        raise UserError(f"permission denied for the state folder {folder}. Run this as the bridge's user.") from None
    except OSError:
        raise UserError(f"no bridge is running with the state folder {folder}. Name its folder with --state.") from None
    try:
        await talk.send({"op": op, **fields})
        yield talk
    finally:
        talk.writer.close()


async def answer(talk: Talk) -> Message:
    message = await talk.receive()
    if message is None:
        raise UserError("the bridge closed the connection.")
    if "error" in message:
        raise UserError(message["error"])
    return message


async def ask(folder: Path, op: str, *, limit: float = ANSWER_LIMIT, **fields: Any) -> Message:
    try:
        async with asyncio.timeout(limit), connect(folder, op, **fields) as talk:
            return await answer(talk)
    except TimeoutError:
        raise UserError(f"the bridge did not answer within {limit:g} s.") from None

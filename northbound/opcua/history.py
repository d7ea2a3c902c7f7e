"""HistoryRead (Part 11)."""

from collections.abc import Collection

from asyncua import ua

from bridge.core import Bridge
from bridge.tags import Tag
from northbound.opcua.request import Fault, Request

AGGREGATES: Collection[int] = ()
MAX_VALUES = 0


def historizes(bridge: Bridge, tag: Tag) -> bool:
    return False


async def history_read(request: Request, parameters: ua.HistoryReadParameters) -> bytes:
    raise Fault(ua.StatusCodes.BadServiceUnsupported)

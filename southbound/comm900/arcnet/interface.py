"""Opens the socket that carries ARCNET packets.

`_packet_socket` has never run against an ARCNET card. It follows the kernel's arc-rawmode, which passes on
the packets of every protocol ID that no other module has claimed.
"""

import contextlib
import errno
import socket

from bridge.errors import Unreachable
from southbound.comm900.arcnet.settings import NetworkSettings
from southbound.transports.datagram import DatagramPort

ETH_P_ARCNET = 0x001A
ARPHRD_ARCNET = 7
USUAL_NODE = 3
"""The manual's default for the host, taken where there is no card to ask."""

_ADVICE = {
    errno.EPERM: "the bridge needs the capability CAP_NET_RAW",
    errno.ENODEV: "there is no such interface. Check `ip link`, and that the card's kernel module is loaded",
    errno.EAFNOSUPPORT: "this kernel has no packet sockets, or the service may not use AF_PACKET",
}


async def open_interface(settings: NetworkSettings) -> tuple[DatagramPort, int]:
    """The port, and our own node number."""
    if udp := settings.udp:
        return await DatagramPort.udp(*udp), settings.node or USUAL_NODE
    try:
        link, node = _packet_socket(settings.interface, settings.node)
    except OSError as error:
        reason = _ADVICE.get(error.errno or 0, error.strerror)
        raise Unreachable(f"cannot open {settings.interface}: {reason}.") from error
    return DatagramPort(link, settings.interface), node


def _packet_socket(name: str, expected: int | None) -> tuple[socket.socket, int]:
    with contextlib.ExitStack() as undo:
        # With no protocol yet, it hears nothing of other interfaces before it is bound.
        link = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        link.bind((name, ETH_P_ARCNET))
        *_, hardware, address = link.getsockname()
        if hardware != ARPHRD_ARCNET or len(address) != 1:
            raise Unreachable(f"{name} is not an ARCNET interface.")
        if expected not in (None, address[0]):
            raise Unreachable(f"the card of {name} is node {address[0]}, not {expected}. Correct `node`, or the card.")
        undo.pop_all()
    return link, address[0]

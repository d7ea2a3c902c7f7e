import asyncio
import socket

import uvloop

from southbound.transports.datagram import DatagramPort
from tests.plant import PATIENCE, free_port


def test_a_port_is_woken_by_replies_again_after_a_refusal():
    """On uvloop, as in a worker."""

    async def main():
        number, now = free_port(socket.SOCK_DGRAM), asyncio.get_running_loop().time
        port = await DatagramPort.udp("127.0.0.1", number)
        try:
            for _ in range(2):
                port.send(b"anybody?")
                assert await port.receive(now() + 0.05) is None
            with socket.socket(type=socket.SOCK_DGRAM) as peer:
                peer.settimeout(PATIENCE)
                peer.bind(("127.0.0.1", number))
                port.send(b"again")
                peer.sendto(b"here", peer.recvfrom(100)[1])
                assert (await asyncio.wait_for(port.receive(now() + 3600), 10)).data == b"here"
        finally:
            port.close()

    uvloop.run(main())

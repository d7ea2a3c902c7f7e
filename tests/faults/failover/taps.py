"""Taps stand between both bridges and one simulator, and note who sent each frame.

A tap lets every sender through, as a bus does. It would be no proof if the equipment itself kept a second master out.
Replies go to whoever spoke last.
"""

import asyncio
import contextlib
import os
import socket
import struct
import time
from pathlib import Path

from tests.faults.failover.record import UNKNOWN, Frame

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_PORT_REUSE = 0.5
"""After this much silence, a UDP port may belong to another process."""


def _listener(kind):
    link = socket.socket(type=kind)
    link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    link.bind(("127.0.0.1", 0))
    link.setblocking(False)
    return link


def _receive(link):
    """The data, its sender, and when the kernel received it: a busy loop must not change the order of frames."""
    data, stamps, _, sender = link.recvmsg(65536, socket.CMSG_SPACE(_TIMESPEC.size))
    at = time.monotonic()
    for _, _, stamp in stamps:
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        at -= time.time() - seconds - nanoseconds / 1e9
    return data, sender, at


class Tap:
    """`owner(inode)` gives the master that has that socket open, or None."""

    def __init__(self, device, frames, owner):
        self.device = device
        self.master = None
        """Who spoke last."""
        self._frames = frames
        self._owner = owner
        self._open = {}

    def close(self):
        for link in list(self._open):
            self._drop(link)

    def _watch(self, link, on_readable):
        def read():
            with contextlib.suppress(BlockingIOError, ConnectionError):
                on_readable(link)

        self._open[link] = None
        asyncio.get_running_loop().add_reader(link, read)
        return link

    def _drop(self, link):
        asyncio.get_running_loop().remove_reader(link)
        del self._open[link]
        link.close()

    def _sender(self, table, port, own_port):
        """The kernel's table of sockets leads from the two ports to the socket, and that to its process."""
        ends = f":{port:04X} 0100007F:{own_port:04X} "
        for _ in range(3):  # the kernel may skip a row while other sockets come and go
            rows = [row for row in Path("/proc/net", table).read_text().splitlines() if ends in row]
            if rows and (master := self._owner(rows[0].split()[9])):
                return master
        return None

    def _note(self, at, master):
        self.master = master
        self._frames.append(Frame(at, self.device, master))


class LineTap(Tap):
    """A device server, in front of a simulator's pseudo-terminal, that takes any number of connections."""

    def start(self, path):
        terminal = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        self._line = self._watch(os.fdopen(terminal, "r+b", buffering=0), self._reply)
        self._speaker = None
        listener = _listener(socket.SOCK_STREAM)
        listener.listen()
        return self._watch(listener, self._accept).getsockname()[1]

    def _accept(self, listener):
        client, (_, port) = listener.accept()
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        master = self._sender("tcp", port, listener.getsockname()[1]) or UNKNOWN
        self._watch(client, lambda link: self._request(link, master))

    def _request(self, client, master):
        try:
            data, _, at = _receive(client)
        except ConnectionError:
            data = b""
        if not data:
            self._drop(client)
            return
        self._note(at, master)
        self._speaker = client
        self._line.write(data)

    def _reply(self, line):
        data = line.read(4096)
        if data and self._speaker in self._open:
            self._speaker.send(data)


class DatagramTap(Tap):
    """A relay in front of a simulator's UDP port."""

    def start(self, port):
        self._senders = {}
        self._speaker = None
        self._far = self._watch(_listener(socket.SOCK_DGRAM), self._reply)
        self._far.connect(("127.0.0.1", port))
        self._near = self._watch(_listener(socket.SOCK_DGRAM), self._request)
        return self._near.getsockname()[1]

    def _request(self, near):
        data, sender, at = _receive(near)
        master, heard = self._senders.get(sender, (UNKNOWN, 0.0))
        if master == UNKNOWN or at > heard + _PORT_REUSE:
            master = self._sender("udp", sender[1], near.getsockname()[1]) or master
        self._senders[sender] = master, at
        self._note(at, master)
        self._speaker = sender
        self._far.send(data)

    def _reply(self, far):
        self._near.sendto(far.recv(65536), self._speaker)

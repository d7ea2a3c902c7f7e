"""A serial line for drivers: a device path, `socket://` or `rfc2217://`."""

import asyncio
import contextlib
import difflib
import errno
import fcntl
import os
import re
import select
import socket
import struct
import termios
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Annotated, Any

import serial
from pydantic import AfterValidator, Field

from bridge.driver import MappingWarning
from bridge.errors import InUse, NoAnswer, Unreachable
from bridge.settings import DeviceSettings, Integer, Keyword
from bridge.wakeup import Wakeup
from southbound.transports.device_path import real_path
from southbound.transports.handshake import Handshake

CTS_POLL = 0.005
MAX_UNREAD = 65536
"""Bytes kept for a driver that is not reading. Older ones are dropped, as only noise comes unasked."""


class Parity(Keyword):
    """The parity of a serial line."""

    NONE = "none"
    EVEN = "even"
    ODD = "odd"

    @classmethod
    def _missing_(cls, value: object) -> "Parity | None":
        return next((parity for parity in cls if str(value).lower() in (parity, parity[0])), None)


def check_port(port: str) -> str:
    """Checks the key `port`, for settings that declare it anew."""
    scheme, separator, rest = port.strip().partition("://")
    if not scheme:
        raise ValueError("must name a serial port, such as /dev/ttyUSB0.")
    if not separator:
        return scheme
    number = re.fullmatch(r"[^/?]+:(\d{1,5})(\?.*)?", rest)
    if scheme.lower() not in ("socket", "rfc2217") or not number or not 0 < int(number[1]) < 65536:
        raise ValueError("a port is a path such as /dev/ttyUSB0, socket://HOST:PORT or rfc2217://HOST:PORT.")
    return f"{scheme.lower()}://{rest}"


STANDARD_RATES = (*serial.Serial.BAUDRATES, 7200, 14400, 28800, 76800, 250_000, 1_250_000, 5_000_000, 10_000_000)


def port_warnings(port: str, keys: Sequence[str]) -> Iterator[MappingWarning]:
    """A name of a serial port that is probably a slip. `keys` lead to it in the device's entry."""
    if re.fullmatch(r"(\\\\\.\\|/dev/)?com ?\d+:?", port, re.IGNORECASE):
        advice = "On Linux a port is a path, such as /dev/ttyUSB0. `ls /dev/serial/by-id` lists the adapters."
        yield MappingWarning(keys, f"{port} is a Windows name. {advice}")
    elif "://" not in port and re.fullmatch(r"[^/]+:\d+", port):
        yield MappingWarning(keys, f"{port} is taken as a file. For a device server, write socket://{port}.")
    elif "://" not in port and not port.startswith(("/", ".")):
        yield MappingWarning(keys, f"{port} is not a full path, such as /dev/ttyUSB0.")


def serial_warnings(settings: "SerialSettings") -> Iterator[MappingWarning]:
    """For `Driver.mapping_warnings`: a port or a rate that is probably a slip."""
    yield from port_warnings(settings.port, ["port"])
    if settings.baud not in STANDARD_RATES:
        typed = difflib.get_close_matches(str(settings.baud), map(str, STANDARD_RATES), n=1, cutoff=0.85)
        meant = typed[0] if typed else min(STANDARD_RATES, key=lambda rate: abs(rate - settings.baud))
        yield MappingWarning(["baud"], f"{settings.baud} is not a standard baud rate. Did you mean {meant}?")


class SerialSettings(DeviceSettings):
    """The keys of a device on a serial line."""

    port: Annotated[str, AfterValidator(check_port)]
    """A device path, socket://HOST:PORT or rfc2217://HOST:PORT."""
    baud: Annotated[Integer, Field(ge=50, le=12_000_000)] = 9600
    data_bits: Annotated[Integer, Field(ge=7, le=8)] = 8
    parity: Parity = Parity.NONE
    stop_bits: Annotated[Integer, Field(ge=1, le=2)] = 1
    rtscts: bool = False
    """Hardware handshaking."""

    @property
    def framing(self) -> str:
        """Such as `9600 8N1`."""
        return f"{self.baud} {self.data_bits}{self.parity[0].upper()}{self.stop_bits}"

    def wire_time(self, characters: int) -> float:
        parity_bits = 0 if self.parity is Parity.NONE else 1
        return characters * (1 + self.data_bits + parity_bits + self.stop_bits) / self.baud

    def claims(self) -> dict[str, str]:
        """For `Driver.claims`: two names of one port give the same answer."""
        _, separator, rest = self.port.partition("://")
        return {"port": rest.partition("?")[0].lower() if separator else real_path(self.port)}


class SerialPort:
    """A serial port, local or on a network. It raises `Unreachable` when it cannot be opened or has gone."""

    def __init__(self, settings: SerialSettings) -> None:
        self._settings = settings
        self._port: Any = None
        self._descriptor: int | None = None
        self._handshake: Handshake | None = None
        self._thread: ThreadPoolExecutor | None = None
        self._unread = bytearray()
        self._arrived = Wakeup()
        self._watch = select.poll()
        self._listening = True
        self._failure = ""

    @property
    def is_open(self) -> bool:
        """False once the port has been closed, or is known to have gone."""
        return self._port is not None and not self._failure

    async def open(self) -> None:
        await self.close()
        # pyserial blocks while it connects and closes. One thread for each port: a slow one delays no other.
        self._thread = ThreadPoolExecutor(1, "serial")
        opening = self._thread.submit(self._connect)
        try:
            # pyserial waits 5 s for a TCP connection, and rfc2217 negotiates on top of that.
            self._port = port = await asyncio.shield(asyncio.wrap_future(opening))
        except asyncio.CancelledError:
            opening.add_done_callback(_close_unwanted)
            raise
        except (OSError, ValueError, termios.error) as error:
            kind = InUse if getattr(error, "errno", None) == errno.EAGAIN else Unreachable
            raise kind(f"cannot open {self._settings.port}: {_explain(error)}") from error
        self._failure, self._listening = "", True
        loop = asyncio.get_running_loop()
        if self._settings.port.startswith("rfc2217://"):
            threading.Thread(target=self._pump, args=(port, loop), name="rfc2217", daemon=True).start()
        else:
            self._descriptor, self._watch = port.fileno(), select.poll()
            self._watch.register(port.fileno(), select.POLLIN)
            if self._settings.rtscts and "://" not in self._settings.port:
                self._handshake = Handshake(port.fileno())
            loop.add_reader(port.fileno(), self._readable)

    async def close(self) -> None:
        self._fail("has been closed")
        port, self._port = self._port, None
        thread, self._thread = self._thread, None
        self._unread.clear()
        if thread:
            closing = thread.submit(_close, port)
            thread.shutdown(wait=False)
            if port:
                await asyncio.shield(asyncio.wrap_future(closing))

    async def wait_until_clear(self, deadline: float) -> None:
        """With `rtscts`: wait until the device raises CTS, or the loop's clock reaches `deadline`."""
        while self._handshake and not self._handshake.is_clear and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(CTS_POLL)

    def write(self, data: bytes) -> None:
        """While CTS is low it sends nothing, and raises `NoAnswer`."""
        self._check()
        if self._handshake:
            if not self._handshake.is_clear:
                advice = "Check that the device is on and that RTS and CTS are wired, or remove `rtscts`."
                raise NoAnswer(f"CTS is low on {self._settings.port}", advice)
            self._handshake.before_write()
        try:
            if self._descriptor is None:
                self._port.write(data)
            elif os.write(self._descriptor, data) < len(data):
                raise BlockingIOError
        except BlockingIOError:
            self._fail("takes no more data. Check the handshake lines")
        except OSError as error:
            self._fail(f"has gone ({error.strerror or error})")
        else:
            return
        self._check()

    async def read(self, deadline: float) -> bytes:
        """What has arrived, as soon as anything has; nothing once the loop's clock reaches `deadline`."""
        loop = asyncio.get_running_loop()
        if not self._listening and self._descriptor is not None:
            self._listening = True
            loop.add_reader(self._descriptor, self._readable)
        while not self._unread and not self._failure and (left := deadline - loop.time()) > 0:
            await self._arrived.wait(left + 0.001)
        if not self._unread:
            self._readable()  # this process may have been the one that was late
        if not self._unread:
            self._check()
        return self._take()

    def stop_listening(self) -> None:
        """Until the next `read`, what arrives does not wake the process. The kernel keeps it."""
        if self._listening and self._descriptor is not None:
            self._listening = False
            asyncio.get_running_loop().remove_reader(self._descriptor)

    def read_now(self) -> bytes:
        """What has arrived so far, for a caller that expects something. It raises nothing."""
        self._readable()
        return self._take()

    def discard_input(self) -> bytes:
        """Drop, and return, all that has arrived so far."""
        if self._descriptor is not None and self._watch.poll(0):
            self._readable()
        return self._take() if self._unread else b""

    def discard_output(self) -> bool:
        """After a timeout: what handshaking has held back must not leave later.

        What cannot be dropped leaves now. Returns whether there may be such bytes.
        """
        if self._descriptor is not None and "://" not in self._settings.port:
            with contextlib.suppress(termios.error):
                termios.tcflush(self._descriptor, termios.TCOFLUSH)
        return self._handshake is not None and self._handshake.let_out()

    def discard_undelivered(self) -> None:
        """The same for a network. TCP gives up what it holds only with its connection, so the port has then gone."""
        link = getattr(self._port, "_socket", None)
        if link and self.is_open and _has_undelivered(link):
            self._fail("does not acknowledge what is sent. Check the network")
            _reset(link)

    def _connect(self) -> Any:
        settings = self._settings
        port: Any = serial.serial_for_url(
            settings.port,
            baudrate=settings.baud,
            bytesize=settings.data_bits,
            parity=settings.parity[0].upper(),
            stopbits=settings.stop_bits,
            rtscts=settings.rtscts,
            timeout=0.1,
            exclusive=True,
        )
        if link := getattr(port, "_socket", None):
            send_now_or_never(link)
        elif settings.parity is not Parity.NONE:
            # pyserial leaves parity unchecked. With INPCK alone, a damaged character reads as a zero byte.
            modes = termios.tcgetattr(port.fileno())
            modes[0] = modes[0] & ~termios.IGNPAR | termios.INPCK
            termios.tcsetattr(port.fileno(), termios.TCSANOW, modes)
        return port

    def _readable(self) -> None:
        if self._descriptor is None:
            return
        try:
            data = os.read(self._descriptor, 4096)
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(f"has gone ({error.strerror})")
            return
        if data:
            self._receive(data)
        elif self._hung_up():
            self._fail("has gone")

    def _hung_up(self) -> bool:
        """A terminal reads as empty both when it is idle and when it has been unplugged."""
        assert self._descriptor is not None
        if "://" in self._settings.port:
            return True
        return any(events & ~select.POLLIN for _, events in self._watch.poll(0))

    def _pump(self, port: Any, loop: asyncio.AbstractEventLoop) -> None:
        """rfc2217 has no descriptor to watch."""

        def deliver(data: bytes | None) -> None:
            if self._port is not port:
                return
            if data:
                self._receive(data)
            else:
                self._fail("has gone")

        with contextlib.suppress(RuntimeError):  # the loop has ended
            with contextlib.suppress(OSError, AttributeError):
                while self._port is port:
                    if data := port.read(port.in_waiting or 1):
                        loop.call_soon_threadsafe(deliver, data)
            loop.call_soon_threadsafe(deliver, None)

    def _receive(self, data: bytes) -> None:
        self._unread += data
        del self._unread[:-MAX_UNREAD]
        self._arrived.wake()

    def _take(self) -> bytes:
        data = bytes(self._unread)
        self._unread.clear()
        return data

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        if self._descriptor is not None:
            self.discard_output()
            asyncio.get_running_loop().remove_reader(self._descriptor)
            self._descriptor = self._handshake = None
        self._arrived.wake()

    def _check(self) -> None:
        if self._failure or self._port is None:
            raise Unreachable(f"{self._settings.port} {self._failure or 'is not open'}.")


def send_now_or_never(link: socket.socket) -> None:
    """Else the kernel would hold a request back, and go on sending it after the bridge has reported it as failed."""
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def _has_undelivered(link: socket.socket) -> bool:
    """Whether the kernel holds bytes that the other end has not acknowledged."""
    return any(fcntl.ioctl(link, termios.TIOCOUTQ, bytes(4)))


def _reset(link: socket.socket) -> None:
    """End the connection now, although a thread may be reading from it: `close` alone would wait for that."""
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_RD)
    link.close()


def _close(port: Any) -> None:
    if port:
        link = getattr(port, "_socket", None)
        if link and port.name.startswith("socket://"):
            link.close()  # first, since pyserial's shutdown would still deliver what is unsent
        with contextlib.suppress(OSError):
            port.close()
        if link:
            link.close()  # pyserial leaves it open if the other end has reset the connection


def _close_unwanted(opening: "Future[Any]") -> None:
    if not opening.exception():
        _close(opening.result())


def _explain(error: BaseException) -> str:
    cause = error.__context__ if isinstance(error.__context__, OSError) else error
    number = getattr(cause, "errno", None) or 0
    advice = {
        errno.ENOENT: "there is no such port. Check that the adapter is plugged in.",
        errno.EACCES: "permission denied. Add the bridge's user to the port's group, usually dialout.",
        errno.EAGAIN: "another bridge or program is using it.",
        errno.EBUSY: "another bridge or program is using it.",
        errno.ECONNREFUSED: "connection refused. Check the address and the TCP port number.",
    }
    return advice.get(number) or f"{getattr(cause, 'strerror', None) or cause}."

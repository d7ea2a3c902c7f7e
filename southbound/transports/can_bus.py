"""A CAN bus for drivers, through any interface of python-can. Only 11-bit data frames pass.

python-can is an optional extra, and its calls may block. So it is imported, opened and closed in a thread of
the bus's own, which also sends, while a second one reads. slcan and SocketCAN have a descriptor that tells when
a call will not block. They are read and written on the loop: a thread falls far behind while the loop is busy.
"""

import asyncio
import contextlib
import errno
import fcntl
import math
import os
import queue
import select
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field, StringConstraints

from bridge import plugins
from bridge.errors import InUse, Unreachable, suggest
from bridge.settings import Integer, Settings
from bridge.values import parse_integer
from southbound.transports.can_slcan import listen_silently
from southbound.transports.device_path import real_path
from southbound.transports.serial_port import send_now_or_never

MAX_UNSENT = 1024
"""Frames that may wait for the adapter. One more ends the connection."""
MAX_BURST = 512
"""Calls of python-can before the loop gets its turn again."""
SEND_LIMIT = 1.0
BUS_OFF = 0x40
"""In the identifier of SocketCAN's error frames."""
_READ_ON_LOOP = ("slcan", "socketcan")
SOCKETCAN_OPTIONS = {"receive_own_messages": False, "local_loopback": True}
"""Always in force, so that programs on one interface hear each other and none hears itself."""
_RATE_SET_ELSEWHERE = ("socketcan", "socketcand", "serial", "udp_multicast", "virtual")
_RESERVED = frozenset({"interface", "bustype", "channel", "bitrate", "ignore_config", "config_context", "context"})


class Frame(NamedTuple):
    """A frame is one CAN message."""

    identifier: int
    data: bytes = b""


def _options(options: dict[str, str]) -> dict[str, str]:
    if clash := sorted(_RESERVED.intersection(options)):
        raise ValueError(f"{clash[0]} cannot be given under `options`.")
    return options


class CanSettings(Settings):
    """The keys that select and set up a CAN interface."""

    interface: Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1)]
    """An interface of python-can, such as socketcan, slcan, pcan or kvaser."""
    channel: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    """As that interface names it: can0, /dev/ttyACM0, socket://HOST:PORT, PCAN_USBBUS1, 0."""
    bitrate: Annotated[Integer, Field(gt=0)] | None = None
    """In bit/s. SocketCAN takes it from the system instead."""
    options: Annotated[dict[str, str], AfterValidator(_options)] = {}
    """Further arguments for the interface, such as {tty_baudrate: 921600}."""

    @property
    def lacks_bitrate(self) -> bool:
        """The adapter would send at whatever rate it happens to have."""
        return not (self.bitrate or "btr" in self.options or self.interface in _RATE_SET_ELSEWHERE)

    def claims(self) -> dict[str, str]:
        """For `Driver.claims`. A serial adapter is named as `SerialSettings` names its port."""
        if self.channel.startswith("/"):
            return {"can": real_path(self.channel.partition("@")[0])}
        _, separator, rest = self.channel.partition("://")
        return {"can": rest.partition("?")[0].lower() if separator else f"{self.interface} {self.channel}"}


class CanBus:
    """A CAN bus is one connection to a CAN interface, and can be opened once.

    `on_frame` and `on_failure` are called on the loop; the latter at most once.
    """

    def __init__(
        self, settings: CanSettings, on_frame: Callable[[Frame], None], on_failure: Callable[[str], None]
    ) -> None:
        self._settings = settings
        self._on_frame = on_frame
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._unsent: queue.Queue[tuple[Any, float] | None] = queue.Queue()
        self._bus: Any = None
        self._descriptor: int | None = None
        self._readable, self._writable = select.poll(), select.poll()
        self._ended: Future[None] | None = None
        self.failure = ""
        self.arrived_after = -math.inf
        """The frame that `on_frame` is given came after this time, however late this process is in reading it."""
        self.garbled = 0
        """Lines from a serial adapter that were no frame."""
        self.dropped = 0
        """Frames that expired unsent, or arrived while `MAX_BURST` others were waiting for the loop."""

    async def open(self) -> None:
        opened: Future[Any] = Future()
        self._ended = Future()
        for future in (opened, self._ended):
            future.set_running_or_notify_cancel()  # the thread cannot be called back
        threading.Thread(target=self._run, args=(opened, self._ended), name="can", daemon=True).start()
        self._bus, self._descriptor = await asyncio.wrap_future(opened)
        if self._descriptor is not None:
            self._readable.register(self._descriptor, select.POLLIN)
            self._writable.register(self._descriptor, select.POLLOUT)
            self._loop.add_reader(self._descriptor, self.drain)

    async def close(self) -> None:
        """What has not been handed to the adapter yet is dropped."""
        self._stop(f"{self._settings.channel} has been closed.")
        self._unsent.put(None)
        if self._ended:
            await asyncio.wrap_future(self._ended)

    def send(self, frame: Frame, expires: float) -> None:
        """The frame is dropped unless the adapter takes it before `time.monotonic()` reaches `expires`."""
        if self._unsent.qsize() >= MAX_UNSENT:
            self._fail("takes no more frames. Check the adapter")
        if not self.failure and time.monotonic() < expires:
            import can

            message = can.Message(arbitration_id=frame.identifier, data=frame.data, is_extended_id=False)
            at_once = self._descriptor is not None and not self._unsent.unfinished_tasks and self._writable.poll(0)
            if not (at_once and self._offer(self._bus, message, 0, self._fail)):
                self._unsent.put((message, expires))
        else:
            self.dropped += 1
        if self.failure:
            raise Unreachable(self.failure)

    def drain(self) -> None:
        """Deliver what has arrived. Call it before giving up on an answer: this process may be the late one."""
        for _ in range(MAX_BURST):
            if self._descriptor is None:
                return
            now = time.monotonic()
            if not self._readable.poll(0):
                self.arrived_after = now
                return
            try:
                message = self._receive(self._bus, 0)
            except Exception as error:
                self._fail(f"has gone ({_explain(error)})")
            else:
                self._deliver(message)

    def _receive(self, bus: Any, timeout: float) -> Any:
        try:
            return bus.recv(timeout)
        except Exception as error:
            if self._settings.interface != "slcan" or not isinstance(error.__cause__ or error, ValueError | IndexError):
                raise
            self.garbled += 1
            bus.flush()  # slcan keeps a line that is not text, and would fail on it for ever
            return None

    def _offer(self, bus: Any, message: Any, timeout: float | None, fail: Callable[[str], object]) -> bool:
        """False if the message should be offered again."""
        try:
            bus.send(message, timeout)
        except Exception as error:
            if getattr(error, "error_code", None) == errno.ENOBUFS:  # SocketCAN's queue holds only ten frames
                return False
            fail(f"cannot send ({_explain(error)})")
        return True

    def _deliver(self, message: Any) -> None:
        if message is None or self.failure:
            return
        # On SocketCAN, `is_rx` is false for the frames of every program on this computer. Our own never arrive there.
        if not message.is_rx and self._settings.interface != "socketcan":
            return
        if message.is_error_frame:
            if self._settings.interface == "socketcan" and message.arbitration_id & BUS_OFF:
                self._fail("is bus-off. Check the wiring, both terminators and the bit rate")
        elif message.dlc != len(message.data) or message.dlc > 8:
            self.garbled += 1
        elif not (message.is_extended_id or message.is_remote_frame or message.is_fd):
            self._on_frame(Frame(message.arbitration_id, bytes(message.data)))

    def _fail(self, what: str) -> None:
        if not self.failure:
            self._stop(f"{self._settings.channel} {what}.")
            self._on_failure(self.failure)

    def _stop(self, reason: str) -> None:
        self.failure = self.failure or reason
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._descriptor = None

    # In the bus's threads:

    def _run(self, opened: Future[Any], ended: Future[None]) -> None:
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:  # an adapter that has gone fails to close
            stack.callback(ended.set_result, None)
            try:
                bus = self._connect(stack)
            except Exception as error:
                opened.set_exception(self._refusal(error))
                return
            descriptor = None
            if self._settings.interface in _READ_ON_LOOP:
                with contextlib.suppress(Exception):
                    descriptor = bus.fileno()
            if descriptor is None:
                reader = threading.Thread(target=self._listen, args=(bus,), name="can reader", daemon=True)
                reader.start()
                stack.callback(reader.join)
            opened.set_result((bus, descriptor))
            while item := self._unsent.get():
                self._transmit(bus, *item)
                self._unsent.task_done()

    def _connect(self, stack: contextlib.ExitStack) -> Any:
        import can

        settings = self._settings
        if settings.interface not in can.VALID_INTERFACES:
            hint = suggest(settings.interface, can.VALID_INTERFACES)
            raise Unreachable(f"python-can has no interface {settings.interface}.{hint}")
        options: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
        if settings.interface == "slcan":
            # Its default wakes a thousand times a second to look for bytes.
            options |= {"sleep_after_open": 0, "timeout": 0.1 if settings.channel.startswith("rfc2217") else 0}
        if settings.channel.startswith("/"):  # python-can would share the port, and reset the adapter of its user
            lock = os.open(settings.channel.partition("@")[0], os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        options |= {key: _typed(text) for key, text in settings.options.items()}
        if settings.interface == "socketcan":
            options |= SOCKETCAN_OPTIONS
        channel = int(settings.channel) if settings.channel.isdecimal() else settings.channel
        bus: Any = can.Bus(channel, settings.interface, ignore_config=True, **options)
        port = bus.serialPortOrig if settings.interface == "slcan" else None
        if port:
            stack.callback(port.close)  # slcan leaves it open if the adapter has gone
        if link := getattr(port, "_socket", None):
            stack.callback(link.close)  # and so does pyserial
            send_now_or_never(link)
        stack.callback(bus.shutdown)
        if port:
            port.flush = lambda: None  # slcan would wait for each frame to leave the port
            stack.callback(port.reset_output_buffer)  # what a stuck adapter has not taken must not leave later
            if options.get("listen_only"):
                listen_silently(port, stack)
        return bus

    def _refusal(self, error: Exception) -> Unreachable:
        if isinstance(error, Unreachable):
            return error
        if isinstance(error, ImportError):
            return Unreachable(str(plugins.missing("a CAN bus", error)))
        kind = InUse if isinstance(error, BlockingIOError) else Unreachable
        return kind(f"cannot open {self._settings.channel}: {_explain(error)}.")

    def _transmit(self, bus: Any, message: Any, expires: float) -> None:
        def fail(what: str) -> None:
            self._loop.call_soon_threadsafe(self._fail, what)

        limit = None if self._settings.channel.startswith("rfc2217") else SEND_LIMIT  # which refuses any limit
        while not self.failure and time.monotonic() < expires:
            if self._offer(bus, message, limit, fail):
                return
            time.sleep(0.002)
        self.dropped += 1

    def _listen(self, bus: Any) -> None:
        room = threading.Semaphore(MAX_BURST)

        empty_at = -math.inf

        def deliver(message: Any, arrived_after: float) -> None:
            room.release()
            self.arrived_after = arrived_after
            self._deliver(message)

        with contextlib.suppress(RuntimeError):  # the loop has ended
            try:
                while not self.failure:
                    now = time.monotonic()
                    if (message := self._receive(bus, 0)) is None:
                        empty_at = now
                        message = self._receive(bus, 0.1)
                    if message is None:
                        continue
                    if room.acquire(timeout=0.1):
                        self._loop.call_soon_threadsafe(deliver, message, empty_at)
                    else:
                        self.dropped += 1
            except Exception as error:
                self._loop.call_soon_threadsafe(self._fail, f"has gone ({_explain(error)})")


def _typed(text: str) -> Any:
    for convert in (parse_integer, float):
        with contextlib.suppress(ValueError):
            return convert(text)
    return {"true": True, "false": False}.get(text.lower(), text)


_ADVICE = {
    errno.ENOENT: "there is no such port. Check that the adapter is plugged in",
    errno.ENODEV: "there is no such interface. `ip link` lists them",
    errno.EAFNOSUPPORT: "this kernel has no SocketCAN",
    errno.ENETDOWN: "the interface is down. Bring it up with `ip link set`",
    errno.EACCES: "permission denied. Add the bridge's user to the port's group, usually dialout",
    errno.EAGAIN: "another bridge or program is using it",
}


def _explain(error: BaseException) -> str:
    cause = error.__cause__ or error
    return _ADVICE.get(getattr(cause, "errno", None) or 0) or str(cause).rstrip(".") or type(cause).__name__

"""The fence: a worker of a redundant bridge does not outlive the lease's deadline.

No driver or transport takes part, so none can forget. The rules:
- The deadline is on the clock that runs on while the computer is suspended.
- The main process keeps it in shared memory, so that neither a busy loop nor a full pipe delays a renewal.
- Before its first device is opened, the worker has the kernel kill it at the deadline. That also ends a process
  that is stopped or stuck, with all its threads, before it can run again.
- The worker also looks at the clock before each call of a driver.
"""

import ctypes
import mmap
import os
import signal
import time

from bridge.last_exchange import uptime

_STEPS = 10
"""To a second. In these steps the deadline fits 32 bits for 13 years, and every processor writes those at once."""
_SIGEV_SIGNAL = 0
_TIMER_ABSTIME = 1


class Deadline:
    """The deadline, in `uptime`, as the main process and its workers share it. It starts in the past."""

    def __init__(self, descriptor: int | None = None) -> None:
        if descriptor is None:
            descriptor = os.memfd_create("deadline")
            os.ftruncate(descriptor, 4)
        self.descriptor = descriptor
        self._cell = memoryview(mmap.mmap(descriptor, 4)).cast("I")

    @property
    def at(self) -> float:
        return self._cell[0] / _STEPS

    def set(self, at: float) -> None:
        self._cell[0] = int(at * _STEPS)

    def close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
        self.descriptor = -1


class _SignalEvent(ctypes.Structure):
    """`struct sigevent`, with room to spare."""

    _fields_ = [
        ("value", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("rest", ctypes.c_char * 64),
    ]


class _KillTimer:
    """A POSIX timer that sends SIGKILL. Python's own timers stand still during a suspend."""

    def __init__(self) -> None:
        self._library = ctypes.CDLL(None, use_errno=True)
        if not hasattr(self._library, "timer_create"):  # before glibc 2.34
            self._library = ctypes.CDLL("librt.so.1", use_errno=True)
        self._timer = ctypes.c_void_p()
        event = _SignalEvent(signal=signal.SIGKILL, notify=_SIGEV_SIGNAL)
        self._call("timer_create", time.CLOCK_BOOTTIME, ctypes.byref(event), ctypes.byref(self._timer))

    def set(self, at: float) -> None:
        interval_and_time = (ctypes.c_long * 4)(0, 0, int(at), int(at % 1 * 1e9))
        self._call("timer_settime", self._timer, _TIMER_ABSTIME, interval_and_time, None)

    def _call(self, name: str, *arguments: object) -> None:
        if getattr(self._library, name)(*arguments):
            raise OSError(ctypes.get_errno(), f"{name} failed: {os.strerror(ctypes.get_errno())}")


class Fence:
    """The fence of this process. It does nothing until it is armed, and cannot be disarmed."""

    def __init__(self) -> None:
        self._deadline: Deadline | None = None
        self._timer: _KillTimer | None = None
        self._timer_at = 0.0

    def arm(self, deadline: Deadline) -> None:
        self._timer, self._deadline = _KillTimer(), deadline
        self.check()

    def check(self) -> None:
        """End the process if the deadline has passed. Otherwise move the kernel's timer to the present deadline."""
        if self._deadline is None or self._timer is None:
            return
        at = self._deadline.at
        if uptime() >= at:
            os.kill(os.getpid(), signal.SIGKILL)
        if at != self._timer_at:
            self._timer.set(at)
            self._timer_at = at


fence = Fence()

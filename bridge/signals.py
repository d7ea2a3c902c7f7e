"""Listeners that are called at once, on the event loop."""

from collections.abc import Callable
from typing import Generic, ParamSpec

import structlog

P = ParamSpec("P")
log = structlog.get_logger()


class Signal(Generic[P]):
    """A signal calls its listeners at once and in order. One that fails does not stop the others."""

    def __init__(self) -> None:
        self._listeners: tuple[Callable[P, None], ...] = ()

    def __bool__(self) -> bool:
        return bool(self._listeners)

    def connect(self, listener: Callable[P, None]) -> Callable[[], None]:
        """Returns the function that disconnects."""

        def disconnect() -> None:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

        self._listeners += (listener,)
        return disconnect

    def disconnect_all(self) -> None:
        """For an owner that has ended. Its listeners often refer back to it, which would keep both in memory."""
        self._listeners = ()

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in self._listeners:
            try:
                listener(*args, **kwargs)
            except Exception:
                log.exception("a listener failed", listener=repr(listener))

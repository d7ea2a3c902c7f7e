"""The wire of a driver whose quick cycles leave their replies for later.

Waking up for a reply takes more CPU than all the rest of a cycle. So, while all is well:
- A quick cycle takes the reply of the cycle before it, sends its own request, and does not wait.
- Whoever else takes the wire first finishes that cycle. So no request is sent while a reply is outstanding.
- A value's age counts from when its request was sent, so taking the reply later does not make it look newer.
"""

from collections.abc import Awaitable, Callable

from bridge.priority_lock import PriorityLock

LONGEST_QUICK_CYCLE = 0.02
"""A damaged reply or a fault may lie unseen for one cycle. Slower cycles therefore wait for their replies."""


class CycleWire(PriorityLock):
    """A cycle wire is a priority lock that finishes the last quick cycle before it lets a task in."""

    def __init__(self) -> None:
        super().__init__()
        self.unfinished: Callable[[], Awaitable[None]] | None = None
        """Waits for the outstanding reply, and takes it."""

    async def __aenter__(self) -> None:
        await super().__aenter__()
        if finish := self.unfinished:
            self.unfinished = None
            try:
                await finish()
            except BaseException:
                await self.__aexit__()
                raise

"""What `handover` asks of a redundant bridge."""

from collections.abc import Awaitable, Callable

from bridge.control.operations import ControlSession
from bridge.control.protocol import Message
from bridge.errors import UserError
from bridge.role import Redundancy


def _redundancy(session: ControlSession) -> Redundancy:
    if session.bridge.redundancy is None:
        raise UserError("this bridge has no partner: its mapping has no `redundancy` section.")
    return session.bridge.redundancy


async def hand_over(session: ControlSession, hold: bool) -> Message:
    redundancy = _redundancy(session)
    partner = await redundancy.hand_over(session.who, hold)
    sentences = [f"{partner} is now active."] if partner else []
    if hold:
        sentences.append(f"{redundancy.name} is held for maintenance, until `fieldbridge handover --resume`.")
    else:
        sentences.append(f"{redundancy.name} is a standby.")
    return {"message": " ".join(sentences)}


async def resume(session: ControlSession) -> Message:
    redundancy = _redundancy(session)
    changed = await redundancy.resume(session.who)
    return {"message": f"{redundancy.name} {'is no longer' if changed else 'was not'} held for maintenance."}


HANDOVER_OPERATIONS: dict[str, Callable[..., Awaitable[Message]]] = {"hand_over": hand_over, "resume": resume}

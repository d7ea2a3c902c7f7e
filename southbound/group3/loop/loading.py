"""Puts a set-up on the card, or takes over the one that it runs.

| The card                         | What happens                                                              |
|----------------------------------|---------------------------------------------------------------------------|
| runs this very set-up            | It is adopted, and goes on running with its outputs.                      |
| runs another                     | It is stopped and loaded. Boards that are in both keep their outputs.     |
| is stopped, or has just started  | It is loaded with every output off: its memory says nothing of the boards.|
"""

import asyncio

from bridge.errors import Unreachable
from southbound.group3.loop import codec
from southbound.group3.loop.card import Card
from southbound.group3.loop.codec import BoardType, Definition, Feature, Mode, System
from southbound.group3.loop.image import Area, Use
from southbound.group3.loop.layouts import SEND_FLAG
from southbound.group3.loop.sections import Policy

STOP_TIME = 0.2
"""What the manual allows the card to stop in; before firmware 5.0, for each teslameter of mode 1."""
MOST_METERS = 32
_CARDS_OWN = {System.FLAG, System.ENABLE, System.COMMS, *range(System.VERSION, System.VERSION + 4)}


async def take_charge(card: Card) -> bool:
    """Returns whether the card was adopted."""
    # A serial port has no outputs to keep, and stopping it is the one way to see that its processor runs.
    if card.running and card.holds_image and not card.mute:
        card.in_charge = True
        return True
    content = card.image.content()
    if card.running and card.cells[System.MODE] in (Mode.LOOP, Mode.FAST_LOOP) and card.image.mode.has_boards:
        _keep_outputs(card, content)
    await stop(card)
    await _load(card, content)
    return False


async def stop(card: Card) -> None:
    cells = card.cells
    enabled, cells[System.ENABLE] = cells[System.ENABLE], 0
    card.in_charge = False
    slow = cells[System.MODE] == Mode.SERIAL and not card.has(Feature.TOOL)
    limit = STOP_TIME * (MOST_METERS if slow else 1)
    if not card.has(Feature.STATUS_BYTES):
        await asyncio.sleep(limit)
    elif not await card.wait(lambda: cells[System.COMMS] != 1, limit + card.settings.timeout):
        cells[System.ENABLE] = enabled
        raise card.stopped()


async def _load(card: Card, content: bytearray) -> None:
    cells, limit = card.cells, card.settings.timeout + STOP_TIME
    for offset, byte in enumerate(content):
        if offset not in _CARDS_OWN:
            cells[offset] = byte
    cells[System.FLAG] = 1
    if not await card.wait(lambda: not cells[System.FLAG] or cells[System.ERROR], limit):
        raise card.stopped()
    if code := cells[System.ERROR]:
        explanation = card.image.explain(code, cells[System.DETAIL])
        advice = " Check `size` under `dualport`." if code == codec.Error.OUT_OF_RAM else ""
        raise Unreachable(f"the card refuses the set-up with {explanation}.{advice}")
    cells[System.KICK] = int(bool(card.image.host_timeout))
    cells[System.ENABLE] = 1
    card.in_charge = True
    if not await card.wait(lambda: card.running, limit):
        raise card.stopped()


def _keep_outputs(card: Card, content: bytearray) -> None:
    """Copy into `content` what the running set-up sends to the same boards."""
    count = min(card.cells[System.COUNT], codec.MAX_DEFINITIONS)
    table = card.dualport.read(codec.DEFINITIONS, count * codec.DEFINITION.size)
    for old in map(Definition._make, codec.DEFINITION.iter_unpack(table)):
        for area in card.image.areas:
            same = area.use is Use.BOARD and area.definition == old._replace(offline=0, offset=area.offset)
            if same and old.offset + area.layout.size <= len(card.cells):
                _keep_board(card, area, old, content)


def _keep_board(card: Card, area: Area, old: Definition, content: bytearray) -> None:
    assert area.board
    layout, cells = area.layout, card.cells
    data = bytearray(card.dualport.read(old.offset, layout.size))
    if not data[SEND_FLAG] & 1:
        return  # its outputs may be half written
    dropped = []
    if cells[System.TIMEOUT_FLAG] and not cells[System.KICK]:
        dropped.append(layout.zeroed_by_timeout(data))
    if old.offline or card.loop_byte():
        dropped.append(layout.bits_of(area.board.zeroed(area.board.on_loss, Policy.ZERO)))
    for masks in dropped:
        for offset, mask in masks.items():
            data[offset] &= ~mask
    for offset in layout.output_bytes:
        content[area.offset + offset] = data[offset]
    if old.type == BoardType.H:
        ((flag, block),) = layout.blocks.items()
        for _ in range(1000):  # the card is at the counts for some 20 µs at a time
            if counts := card.dualport.read_block(old.offset + flag, old.offset + block.start, len(block)):
                content[area.offset + block.start : area.offset + block.stop] = counts
                break

"""Messages as bytes. No I/O.

Pickle looks up a class by its name each time, which takes longer than the rest of a small message.
So the frequent messages travel as plain tuples that begin with a number for their class.
"""

import pickle
from typing import Any

from bridge.values import Quality
from bridge.worker.messages import Beat, Changes, Exchanged, Statistics

_FREQUENT: tuple[Any, ...] = (Changes, Beat, Exchanged, Statistics)
_NUMBERS = {kind: number for number, kind in enumerate(_FREQUENT)}
_QUALITIES = {int(quality): quality for quality in Quality}


def encode(message: Any) -> bytes:
    kind = type(message)
    if kind is Changes:
        run, read_at, quality, numbers, values, more = message
        message = _NUMBERS[kind], run, read_at, int(quality), numbers, values, more
    elif kind in _NUMBERS:
        message = _NUMBERS[kind], *message
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)


def decode(data: bytes | bytearray) -> Any:
    message = pickle.loads(data)
    if type(message) is not tuple:
        return message
    kind = _FREQUENT[message[0]]
    if kind is Changes:
        _, run, read_at, quality, numbers, values, more = message
        return Changes(run, read_at, _QUALITIES[quality], numbers, values, more)
    return kind(*message[1:])

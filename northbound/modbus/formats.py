"""How a value is laid out in registers, both ways."""

import math
import struct
from dataclasses import dataclass, field
from functools import lru_cache

from bridge.byte_order import Order
from bridge.tags import TagSpec
from bridge.values import INTEGER_BOUNDS, DataType, Value, show
from northbound.modbus.settings import ModbusSettings, OnBad, TagKeys

DEFAULT_LENGTH = 64
"""For text and bytes whose device states no length."""
ENCODING = "latin-1"
"""One byte a character, as HMIs count them."""

_TEXTS = (DataType.STRING, DataType.BYTES)
_IN_A_REGISTER = {DataType.BOOL: DataType.UINT16, DataType.INT8: DataType.INT16, DataType.UINT8: DataType.UINT16}
_BOUNDS = {**INTEGER_BOUNDS, DataType.BOOL: (0, 1)}
_STRUCTS = {kind: struct.Struct(">" + _IN_A_REGISTER.get(kind, kind).code) for kind in DataType if kind not in _TEXTS}
_NO_KEYS = TagKeys()


class DoesNotFit(ValueError):
    """The value cannot be put into this form without changing it."""


@dataclass(frozen=True, slots=True)
class Format:
    """A format says how the value of one tag is laid out in registers."""

    type: DataType
    order: Order = Order.ABCD
    length: int = 0
    """Of text or bytes."""
    multiplier: float = 1.0
    offset: float = 0.0
    keeps_last: bool = False
    """While the tag is Bad, its last value is served."""
    sentinel: bytes = b""
    """What the registers hold while there is no value to serve. If it is empty, a read gets exception 0B."""
    direct: struct.Struct | None = field(init=False, compare=False, repr=False)
    """If there is one, a number that it accepts needs no other step of `encode`."""

    def __post_init__(self) -> None:
        direct = None
        if self.type not in (*_TEXTS, *_IN_A_REGISTER) and not self.is_scaled:
            if self.order is Order.ABCD or (self.order is Order.CDAB and self.width == 1):
                direct = _STRUCTS[self.type]
            elif self.order is Order.DCBA or self.width == 1:
                direct = struct.Struct("<" + self.type.code)
        object.__setattr__(self, "direct", direct)

    @property
    def width(self) -> int:
        """In registers. A bool takes one register, or one coil."""
        return (self.length + 1) // 2 or _STRUCTS[self.type].size // 2

    @property
    def is_scaled(self) -> bool:
        return self.multiplier != 1 or self.offset != 0

    def encode(self, value: Value) -> bytes:
        """Raises `DoesNotFit`: nothing is wrapped, clamped or cut short."""
        if isinstance(value, (str, bytes)):
            data = value.encode(ENCODING, "replace") if isinstance(value, str) else value
            if len(data) > self.length:
                raise DoesNotFit(f"it is longer than {self.length}")
            return self.arrange(data.ljust(2 * self.width, b"\0"))
        number = value * self.multiplier + self.offset if self.is_scaled else value
        try:
            if bounds := _BOUNDS.get(self.type):
                number = round(number)
                if not bounds[0] <= number <= bounds[1]:
                    raise OverflowError
            return self.arrange(_STRUCTS[self.type].pack(number))
        except (OverflowError, ValueError):
            raise DoesNotFit(f"{number} does not fit type {self.type}") from None

    def decode(self, data: bytes, native: DataType) -> Value:
        """The value that a client means, for a tag of type `native`. Raises `DoesNotFit`."""
        data = self.arrange(data)
        if self.type is DataType.STRING:
            return data.partition(b"\0")[0].decode(ENCODING)
        if self.type is DataType.BYTES:
            return data[: self.length] + data[self.length :].rstrip(b"\0")
        number: float = _STRUCTS[self.type].unpack(data)[0]
        if (bounds := _BOUNDS.get(self.type)) and not bounds[0] <= number <= bounds[1]:
            raise DoesNotFit(f"{number} does not fit type {self.type}")
        if self.type is DataType.FLOAT32 and (native is DataType.FLOAT64 or self.is_scaled):
            number = float(show(self.type, number))  # 0.1, not 0.10000000149, which a limit of 0.1 would refuse
        if self.is_scaled:
            number = float(f"{(number - self.offset) / self.multiplier:.15g}")
        return int(number) if native is DataType.BOOL and number in (0, 1) else number

    def arrange(self, data: bytes) -> bytes:
        """From the most significant byte first to this order, or back. Text has no word order."""
        return self.order.arrange(data, is_text=bool(self.length))


_shared = lru_cache(4096)(Format)


def format_of(spec: TagSpec, keys: TagKeys | None, settings: ModbusSettings) -> Format:
    """Raises `DoesNotFit` if the keys do not suit the tag. They are not checked while the tag is not resolved."""
    kind = spec.type if spec.type is DataType.BOOL else _IN_A_REGISTER.get(spec.type, spec.type)
    if spec.scale and settings.type:
        kind = DataType(settings.type)
    if keys is None:
        keys = _NO_KEYS
    else:
        if keys.type:
            kind = DataType(keys.type)
        elif keys.coil is not None:
            kind = DataType.BOOL
        if spec.resolved:
            _require_suitable(spec.type, kind, keys)
    length = (keys.length or spec.point.length or DEFAULT_LENGTH) if kind in _TEXTS else 0
    order = keys.order or settings.order
    on_bad = settings.on_bad if keys.on_bad is None else keys.on_bad
    sentinel = _sentinel(on_bad, kind, order)
    if sentinel is None and keys.on_bad is not None and (spec.resolved or keys.type):
        raise DoesNotFit(f"on_bad: {on_bad} does not fit type {kind}. Choose a value that does, or another type.")
    return _shared(kind, order, length, keys.multiplier, keys.offset, on_bad is OnBad.LAST, sentinel or b"")


@lru_cache(256)
def _sentinel(on_bad: OnBad | float, kind: DataType, order: Order) -> bytes | None:
    """The registers of a Bad tag: empty if `on_bad` names no value, None if the type cannot hold the value."""
    if isinstance(on_bad, OnBad) and on_bad is not OnBad.NAN:
        return b""
    number = math.nan if isinstance(on_bad, OnBad) else on_bad
    if not kind.is_number or (kind.is_integer and number % 1 != 0):
        return None
    try:
        return Format(kind, order).encode(number)
    except DoesNotFit:
        return None


def _require_suitable(native: DataType, kind: DataType, keys: TagKeys) -> None:
    if keys.coil is not None and native is not DataType.BOOL:
        raise DoesNotFit(f"a coil holds a bool, and this tag is of type {native}. Give it a register.")
    if kind is not native and (native in _TEXTS or not kind.is_number):
        raise DoesNotFit(f"a tag of type {native} cannot be served as {kind}.")
    if (keys.multiplier != 1 or keys.offset) and not native.is_number:
        raise DoesNotFit(f"a tag of type {native} takes no multiplier or offset.")
    if keys.length and native not in _TEXTS:
        raise DoesNotFit(f"a tag of type {native} takes no length.")

"""Makes a dataclass small and quick to build, for the two of which a plant has one for each tag.

Neighbouring points and tags differ in a few fields, such as the name. An object of a compact class holds only those.
All its other fields are in one record, which it shares with the objects that were given the very same values.
The class is still a dataclass: `replace`, `fields`, comparing, pickling and subclassing work as before.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

MAX_RECORDS = 1024
"""Of each class, so many records are remembered for sharing."""

shared_part: Callable[[Any], Hashable] = attrgetter("_shared")
"""Two objects with the same shared part differ at most in their own fields."""
shared_parts: Callable[[Any], Hashable] = attrgetter("_shared", "point._shared")
"""Those of a tag spec and of its point."""

_METHODS = """
def __init__(self, {parameters}):
    if self.__class__ is not cls:
        return declared_init(self, {parameters})
    shared = latest[0]
    if not ({is_latest}):
        shared = latest[0] = share({shared})
    {set_own}
    {set_shared}
    {post_init}

def _like(template, {own}):
    self, shared = new(cls), template._shared
    {set_own}
    {set_shared}
    return self

def __eq__(self, other):
    if other.__class__ is cls is self.__class__ and self._shared is other._shared:
        return {own_are_equal}
    return compare_all(self, other)
"""


def compact(*own: str) -> Callable[[type[T]], type[T]]:
    """Goes above `@dataclass(slots=True)`. `own` names the fields that each object holds for itself."""

    def decorate(declared: Any) -> Any:
        fields = dataclasses.fields(declared)
        shared = [field.name for field in fields if field.name not in own]
        share = _sharer(shared)
        dropped = {"__getstate__", "__setstate__", *declared.__slots__}
        namespace = {name: item for name, item in vars(declared).items() if name not in dropped}
        namespace |= {name: _shared_field(name, shared, share) for name in shared}
        namespace |= {"__slots__": (*own, "_shared"), "__getstate__": _get_state, "__setstate__": _set_state}
        cls = type(declared.__name__, (), namespace)
        _add_methods(cls, own, shared, share)
        _allow_subclasses(cls, shared, share)
        return cls

    return decorate


def copier(cls: type[T]) -> Callable[..., T]:
    """A quick `replace`: the function takes an object, and new values for all own fields, in their order."""
    like: Callable[..., T] = vars(cls)["_like"]
    return like


def one_of_each_sort(objects: Sequence[Any]) -> list[Any]:
    """One object for each shared part, in the order in which those first come."""
    return list({item._shared: item for item in objects}.values())


def _sharer(names: list[str]) -> Callable[..., Any]:
    """Values are told apart by identity, since `1 == True` and `(0, 1) == (0.0, 1.0)`. A record keeps them alive.

    A record is forgotten with the last object that has it. Else each reload would leave the old mapping's values here.
    """
    record_class = dataclasses.make_dataclass("Shared", names, slots=True, weakref_slot=True, eq=False, repr=False)
    records: WeakValueDictionary[tuple[int, ...], Any] = WeakValueDictionary()

    def share(*values: Any) -> Any:
        key = tuple(map(id, values))
        record = records.get(key)
        if record is None:
            if len(records) >= MAX_RECORDS:
                records.clear()
            record = records[key] = record_class(*values)
        return record

    return share


def _shared_field(name: str, names: list[str], share: Callable[..., Any]) -> property:
    def assign(self: Any, value: Any) -> None:
        before = getattr(self, "_record", None)  # a subclass's `__init__` starts with none
        values = [value if other == name else getattr(before, other, None) for other in names]
        object.__setattr__(self, "_record", share(*values))

    return property(attrgetter(f"_record.{name}"), assign)


def _allow_subclasses(cls: Any, names: list[str], share: Callable[..., Any]) -> None:
    """A subclass with slots or with other defaults holds those fields itself, and they are not in its record.

    So its shared part is worked out from its fields. `_record` is a second name for the slot, which is never replaced.
    """
    values_of = attrgetter(*names)

    def prepare(subclass: Any, /, **options: Any) -> None:
        super(cls, subclass).__init_subclass__(**options)
        subclass._shared = property(lambda self: share(*values_of(self)))

    cls._record, cls.__init_subclass__ = cls._shared, classmethod(prepare)


def _get_state(self: Any) -> dict[str, Any]:
    return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _set_state(self: Any, state: dict[str, Any]) -> None:
    for name, value in state.items():
        object.__setattr__(self, name, value)


def _add_methods(cls: Any, own: tuple[str, ...], shared: list[str], share: Callable[..., Any]) -> None:
    """They are made from text, as `dataclass` makes its own: a loop over the fields would take five times as long."""
    fields, declared_init = dataclasses.fields(cls), cls.__init__
    assignment = "set_{0}(self, {1})" if cls.__dataclass_params__.frozen else "self.{0} = {1}"
    compared = [field.name for field in fields if field.name in own and field.compare]
    source = _METHODS.format(
        parameters=", ".join(field.name for field in fields),
        own=", ".join(own),
        shared=", ".join(shared),
        is_latest=" and ".join(f"{name} is shared.{name}" for name in shared),
        set_own="; ".join(assignment.format(name, name) for name in own),
        set_shared=assignment.format("_shared", "shared"),
        post_init="self.__post_init__()" if hasattr(cls, "__post_init__") else "",
        own_are_equal=" and ".join(f"self.{name} == other.{name}" for name in compared),
    )
    scope = {f"set_{name}": vars(cls)[name].__set__ for name in cls.__slots__}
    scope |= {"cls": cls, "new": object.__new__, "compare_all": cls.__eq__, "declared_init": declared_init}
    scope |= {"share": share, "latest": [share(*[None] * len(shared))]}
    exec(source, scope)
    init = scope["__init__"]
    init.__defaults__, init.__annotations__ = declared_init.__defaults__, declared_init.__annotations__
    init.__qualname__ = declared_init.__qualname__
    cls.__init__, cls.__eq__, cls._like = init, scope["__eq__"], scope["_like"]

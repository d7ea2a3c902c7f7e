"""The properties and components that describe a tag (Parts 8 and 11) or an action."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from asyncua import ua

from bridge.points import Action, Argument
from bridge.tags import Tag, TagSpec
from bridge.values import BAD, DataType
from northbound.opcua.space.units import unit_information
from northbound.opcua.status import Fault
from northbound.opcua.wire.encoding import BUILT_IN

Id = ua.ObjectIds
_NUMBERS = frozenset(kind for kind in DataType if kind.is_number)


class Property(NamedTuple):
    """A property has a DataType, and a function that gives its value."""

    data_type: int
    get: Callable[[], Any]
    is_array: bool = False
    live: bool = False


class Component(NamedTuple):
    """A component is an object of a standard type below a tag, with members of its own."""

    reference: int
    definition: int
    members: Mapping[str, "Property | Component"]


Member = Property | Component

STEPPED = True
"""Changes are recorded, so a value holds until the next."""
AGGREGATE_DEFAULTS = {
    "TreatUncertainAsBad": True,
    "PercentDataBad": 100,
    "PercentDataGood": 100,
    "UseSlopedExtrapolation": False,
}


def _setting(value: int) -> Property:
    return Property(Id.Boolean if isinstance(value, bool) else Id.Byte, lambda: value)


_AGGREGATE_SETTINGS = {name: _setting(value) for name, value in AGGREGATE_DEFAULTS.items()}
_HISTORY_SETTINGS: dict[str, Member] = {
    "Stepped": _setting(STEPPED),
    "AggregateConfiguration": Component(Id.HasComponent, Id.AggregateConfigurationType, _AGGREGATE_SETTINGS),
}
OF_RECORDED_TAG = {
    "HA Configuration": Component(Id.HasHistoricalConfiguration, Id.HistoricalDataConfigurationType, _HISTORY_SETTINGS)
}


def definition(spec: TagSpec) -> int:
    """The VariableType whose mandatory properties the tag has."""
    number: int = Id.BaseDataVariableType
    if spec.type not in _NUMBERS:
        if spec.states and spec.type is DataType.BOOL:
            number = Id.TwoStateDiscreteType
    elif spec.texts:
        number = Id.MultiStateValueDiscreteType
    elif spec.range:
        number = Id.AnalogItemType
    elif spec.unit:
        number = Id.AnalogUnitType
    return number


def of_tag(tag: Tag) -> dict[str, Property]:
    spec = tag.spec
    found: dict[str, Property] = {}
    if (states := spec.states) and spec.type is DataType.BOOL:
        found["FalseState"] = Property(Id.LocalizedText, lambda: ua.LocalizedText(states[0]))
        found["TrueState"] = Property(Id.LocalizedText, lambda: ua.LocalizedText(states[1]))
    if spec.type not in _NUMBERS:
        return found
    if texts := spec.texts:
        found["EnumValues"] = Property(Id.EnumValueType, lambda: _states(texts), is_array=True)
        found["ValueAsText"] = Property(Id.LocalizedText, lambda: _state(tag, texts), live=True)
        return found
    if span := spec.range:
        found["EURange"] = Property(Id.Range, lambda: ua.Range(float(span[0]), float(span[1])))
    if spec.unit:
        found["EngineeringUnits"] = Property(Id.EUInformation, lambda: unit_information(spec.unit))
    return found


def of_action(action: Action) -> dict[str, Property]:
    lists = {"InputArguments": action.inputs, "OutputArguments": action.outputs}
    return {name: _arguments(arguments) for name, arguments in lists.items() if arguments}


def _states(texts: Mapping[int, str]) -> list[ua.EnumValueType]:
    return [ua.EnumValueType(int(number), ua.LocalizedText(text)) for number, text in texts.items()]


def _state(tag: Tag, texts: Mapping[Any, str]) -> ua.LocalizedText:
    if tag.quality >= BAD:
        raise Fault(tag.quality)
    return ua.LocalizedText(texts.get(tag.value, str(tag.value)))


def _arguments(arguments: Sequence[Argument]) -> Property:
    def describe(argument: Argument) -> ua.Argument:
        span = f"({argument.limits[0]:.12g} to {argument.limits[1]:.12g})" if argument.limits else ""
        text = ua.LocalizedText(f"{argument.description} {span}".strip())
        return ua.Argument(Name=argument.name, DataType=ua.NodeId(BUILT_IN[argument.type]), Description=text)

    return Property(Id.Argument, lambda: [describe(argument) for argument in arguments], is_array=True)

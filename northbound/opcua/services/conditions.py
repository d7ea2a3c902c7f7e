"""The methods of Part 9: those of a condition, and ConditionRefresh."""

import asyncio
from collections.abc import Sequence
from typing import Any

from asyncua import ua

from bridge.alarm_view import AlarmRequest, AlarmResult, Alarms
from bridge.values import Outcome, Verdict
from northbound.opcua.services.commands import Command
from northbound.opcua.sessions import Session
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.condition_fields import STEP
from northbound.opcua.space.conditions import METHODS, Method
from northbound.opcua.space.nodes import Type
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.events import EventItem, Notifier
from northbound.opcua.subscriptions.subscription import Subscription
from northbound.opcua.wire import encoding

Id = ua.ObjectIds
_QUEUE = "#alarms"
"""In place of a device's name, so that one session's calls are carried out in order."""
_STATUSES = {
    AlarmResult.GOOD: Status.Good,
    AlarmResult.UNKNOWN: Status.BadNodeIdUnknown,
    AlarmResult.ACCESS_DENIED: Status.BadUserAccessDenied,
    AlarmResult.STANDBY: Status.BadNoCommunication,
    AlarmResult.STALE: Status.BadEventIdUnknown,
    AlarmResult.ALREADY_ACKNOWLEDGED: Status.BadConditionBranchAlreadyAcked,
    AlarmResult.ALREADY_SHELVED: Status.BadConditionAlreadyShelved,
    AlarmResult.NOT_SHELVED: Status.BadConditionNotShelved,
    AlarmResult.DISABLED: Status.BadConditionDisabled,
    AlarmResult.ALREADY_DISABLED: Status.BadConditionAlreadyDisabled,
    AlarmResult.ALREADY_ENABLED: Status.BadConditionAlreadyEnabled,
    AlarmResult.BAD_TIME: Status.BadShelvingTimeOutOfRange,
    AlarmResult.LONG_COMMENT: Status.BadInvalidArgument,
}
_ARGUMENT_TYPES = {
    "EventId": (Type.ByteString, Type.Null),
    "Comment": (Type.LocalizedText, Type.Null),
    "ShelvingTime": (Type.Double,),
}
_BY_DECLARATION: dict[object, str] = {
    **{method.declaration: path for path, method in METHODS.items()},
    Id.AlarmConditionType_ShelvingState_TimedShelve: "ShelvingState#TimedShelve",
    Id.AlarmConditionType_ShelvingState_OneShotShelve: "ShelvingState#OneShotShelve",
    Id.AlarmConditionType_ShelvingState_Unshelve: "ShelvingState#Unshelve",
}


class WrongTypes(Fault):
    """A call whose arguments have the wrong types, with a status for each."""

    def __init__(self, each: list[int]) -> None:
        super().__init__(Status.BadInvalidArgument)
        self.each = each


class ConditionCall:
    """A condition call is one request to an alarm. It waits for the disk as an action waits for its device."""

    def __init__(self, alarms: Alarms, name: str, request: AlarmRequest) -> None:
        self._alarms = alarms
        self._name = name
        self._request = request
        self._result = AlarmResult.UNKNOWN
        self.command = Command(_QUEUE, lambda _wait: asyncio.create_task(self._act()), lambda _outcome: None)

    def status(self, outcome: Outcome) -> int:
        return int(_STATUSES[self._result] if outcome.ok else outcome.verdict.value)

    async def _act(self) -> Outcome:
        self._result = await self._alarms.act(self._name, self._request)
        return Outcome(Verdict.GOOD)


def condition_call(
    space: AddressSpace, alarms: Alarms, session: Session, wanted: ua.CallMethodRequest
) -> ConditionCall | None:
    """None if the call is not about a condition. Shelving may be called on the condition or on its ShelvingState."""
    method_key = encoding.key_of(wanted.MethodId)
    owner = space.conditions.locate(encoding.key_of(wanted.ObjectId))
    if owner is None:
        if method_key in _BY_DECLARATION:
            space.require(wanted.ObjectId)
            raise Fault(Status.BadNodeIdInvalid)
        return None
    alarm, owner_path = owner
    path = _BY_DECLARATION.get(method_key, "")
    if (own := space.conditions.locate(method_key)) and own[0] is alarm:
        path = own[1]
    if path not in METHODS or owner_path not in ("", path.rpartition(STEP)[0]):
        raise Fault(Status.BadMethodInvalid)
    return ConditionCall(alarms, alarm.spec.name, _request(METHODS[path], wanted.InputArguments or [], session))


def refresh(notifier: Notifier, subscription: Subscription, item_number: int | None = None) -> None:
    """Without a number, for each event item of the subscription."""
    outbox = subscription.outbox
    items = outbox.items.values() if item_number is None else [outbox.find(item_number)]
    event_items = [item for item in items if isinstance(item, EventItem)]
    if not event_items:
        raise Fault(Status.BadNothingToDo if item_number is None else Status.BadMonitoredItemIdInvalid)
    if any(item.refreshing for item in event_items):
        raise Fault(Status.BadRefreshInProgress)
    notifier.refresh(event_items)


def _request(method: Method, given: Sequence[ua.Variant], session: Session) -> AlarmRequest:
    if len(given) != len(method.arguments):
        raise Fault(Status.BadArgumentsMissing if len(given) < len(method.arguments) else Status.BadTooManyArguments)
    arguments = dict(zip(method.arguments, given, strict=True))
    fit = [each.VariantType in _ARGUMENT_TYPES[name] and not each.is_array for name, each in arguments.items()]
    if not all(fit):
        raise WrongTypes([Status.Good if fits else Status.BadTypeMismatch for fits in fit])
    request = AlarmRequest(method.change, session.who, session.rights, one_shot=method.one_shot)
    if "EventId" in arguments:
        event_id = arguments["EventId"].Value or b""
        return request._replace(event_id=event_id, comment=_comment(arguments["Comment"].Value))
    if "ShelvingTime" in arguments:
        return request._replace(seconds=arguments["ShelvingTime"].Value / 1000)
    return request


def _comment(text: Any) -> str | None:
    """Part 9, 5.7.3: without a text and a locale the comment stays. An empty text with a locale clears it."""
    if text is None or not (text.Text or text.Locale):
        return None
    return str(text.Text or "")

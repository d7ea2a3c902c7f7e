"""The table of services. Each handler is given the parts that it works on."""

from functools import partial

from bridge.server import BridgeView
from northbound.opcua import limits
from northbound.opcua.services import browse, call, discovery, history_read, monitor, read, subscribe, write
from northbound.opcua.services.dispatch import Needs, Service
from northbound.opcua.services.login import SessionServices
from northbound.opcua.services.max_age import MaxAgeReader
from northbound.opcua.settings import Anonymous
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.subscriptions.events import Notifier
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire.shortcuts import ReadDecoder, decode_browse, decode_create, decode_publish, publish_at_once


def services(
    bridge: BridgeView,
    anonymous: Anonymous,
    login: SessionServices,
    space: AddressSpace,
    max_age: MaxAgeReader,
    subscriptions: Subscriptions,
    notifier: Notifier,
) -> tuple[Service, ...]:
    reads = ReadDecoder()
    return (
        Service(
            "FindServers", partial(discovery.find_servers, login.server_name, bridge.redundancy), needs=Needs.NOTHING
        ),
        Service("GetEndpoints", partial(discovery.get_endpoints, login.server_name, anonymous), needs=Needs.NOTHING),
        Service("CreateSession", login.create_session, needs=Needs.ENDPOINT),
        Service("ActivateSession", login.activate_session, needs=Needs.SESSION),
        Service("CloseSession", login.close_session, needs=Needs.SESSION),
        Service("Cancel", login.cancel),
        Service("Browse", partial(browse.browse, space), "NodesToBrowse", decoder=decode_browse),
        Service("BrowseNext", browse.browse_next, "ContinuationPoints"),
        Service("TranslateBrowsePathsToNodeIds", partial(browse.translate, space), "BrowsePaths"),
        Service("RegisterNodes", browse.register, "NodesToRegister"),
        Service("UnregisterNodes", browse.unregister, "NodesToUnregister"),
        Service("Read", partial(read.read, space, max_age), decoder=reads.decode, at_once=reads.at_once),
        Service(
            "HistoryRead", partial(history_read.history_read, space, bridge), "NodesToRead", limits.MAX_HISTORY_NODES
        ),
        Service("Write", partial(write.write, space, bridge.writes), "NodesToWrite", limits.MAX_WRITES),
        Service("Call", partial(call.call, space, subscriptions, notifier, bridge), "MethodsToCall", limits.MAX_CALLS),
        Service("CreateSubscription", partial(subscribe.create, subscriptions)),
        Service("ModifySubscription", partial(subscribe.modify, subscriptions)),
        Service("SetPublishingMode", partial(subscribe.set_publishing_mode, subscriptions), "SubscriptionIds"),
        Service("Publish", partial(subscribe.publish, subscriptions), decoder=decode_publish, at_once=publish_at_once),
        Service("Republish", partial(subscribe.republish, subscriptions)),
        Service("TransferSubscriptions", partial(subscribe.transfer, subscriptions), "SubscriptionIds"),
        Service("DeleteSubscriptions", partial(subscribe.delete, subscriptions), "SubscriptionIds"),
        Service(
            "CreateMonitoredItems",
            partial(monitor.create, subscriptions, space, notifier),
            "ItemsToCreate",
            decoder=decode_create,
        ),
        Service("ModifyMonitoredItems", partial(monitor.modify, subscriptions), "ItemsToModify"),
        Service("SetMonitoringMode", partial(monitor.set_mode, subscriptions), "MonitoredItemIds"),
        Service("SetTriggering", partial(monitor.set_triggering, subscriptions)),
        Service("DeleteMonitoredItems", partial(monitor.delete, subscriptions), "MonitoredItemIds"),
    )

"""Faults of the broker, of the link to it, and of the Sparkplug host. Each ends when live values arrive again."""

import signal

from tests.faults.served import DENYING, SLOW, STALLED
from tests.faults.subjects import BYSTANDER
from tests.faults.subscribers import GROUP, NODE, TOPIC


async def slow(servers, random, lasting):
    """From well below to somewhat above what the changes need."""
    servers.link.rate = random.choice([2000, 4000, 8000, 16000])
    await lasting()
    if random.random() < 0.5:
        servers.link.cut()
        await lasting()
    servers.link.rate = None


async def stalled(servers, _random, lasting):
    servers.broker.process.send_signal(signal.SIGSTOP)
    try:
        await lasting()
    finally:
        servers.broker.process.send_signal(signal.SIGCONT)


async def away(servers, _random, lasting):
    servers.link.down = True
    servers.link.cut()
    await lasting()
    servers.link.down = False


async def restarted(servers, random, lasting):
    """The subscribers are back before the bridge is: a broker keeps nothing for a client that it does not know."""
    servers.link.down = True
    servers.broker.stop(random.choice([signal.SIGKILL, signal.SIGTERM]))
    for subscriber in servers.subscribers:
        await subscriber.disconnect()
    await lasting()
    await servers.broker.start()
    for subscriber in servers.subscribers:
        await subscriber.connect(servers.broker)
    servers.link.down = False


async def denying(servers, random, lasting):
    """The access rules deny one device's topics or all, on a running connection or on a new one."""
    device = random.choice([None, BYSTANDER.name, random.choice(servers.subjects).name])
    if device:
        servers.broker.deny(f"spBv1.0/{GROUP}/+/{NODE}/{device}", f"{TOPIC}/{device}/#")
    else:
        servers.broker.deny(f"spBv1.0/{GROUP}/#", f"{TOPIC}/#")
    if random.random() < 0.3:
        servers.link.cut()
    await lasting()
    servers.broker.deny()
    if servers.long and random.random() < 0.5:
        await servers.expect_live("a topic is tried again after the access rules are corrected")
    servers.link.cut()  # on one connection, the pause after each further refusal would grow to 5 min


async def host_away(servers, _random, lasting):
    await servers.host.disconnect()
    await lasting()
    await servers.host.connect(servers.broker)


async def rebirth(servers, _random, _lasting):
    servers.host.ask_for_rebirth()


BROKER_FAULTS = {
    SLOW: slow,
    STALLED: stalled,
    "broker away": away,
    "broker restarted": restarted,
    DENYING: denying,
    "host away": host_away,
    "rebirth": rebirth,
}


async def strike(campaign, fault, random):
    site = campaign.site

    async def lasting():
        await site.wait(campaign.stretch(random, 2.0) if campaign.long else 1.5)

    async with campaign.episode(fault, []):
        await BROKER_FAULTS[fault](site.servers, random, lasting)
        await site.servers.expect_live(f"live values arrive after {fault}")

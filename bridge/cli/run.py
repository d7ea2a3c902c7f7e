"""`run` and `demo`."""

import os
import shlex
import sys
from importlib.resources import files
from pathlib import Path

import click
import uvloop

from bridge.cli.options import mapping_argument, own_state_option
from bridge.cli.service import Service
from bridge.runtime import logs
from bridge.runtime.core import Bridge
from bridge.storage.folder import State
from bridge.worker import memory

_log_level = click.option(
    "--log-level",
    type=click.Choice(logs.LEVELS, case_sensitive=False),
    default="info",
    envvar="FIELDBRIDGE_LOG_LEVEL",
)


@click.command()
@mapping_argument
@click.option("--simulate", is_flag=True, is_eager=True, help="Poll simulators in place of the equipment.")
@click.option("--allow-remote-broker", is_flag=True, help="With --simulate: publish to a broker beyond loopback too.")
@own_state_option
@click.option("--watch", is_flag=True, help="Reload whenever the mapping file changes.")
@_log_level
def run(path: Path, state: State, simulate: bool, allow_remote_broker: bool, watch: bool, log_level: str) -> None:
    """Run the bridge. SIGTERM stops it, and SIGHUP reloads the mapping."""
    memory.use_one_heap()
    logs.configure(log_level)
    uvloop.run(Service(path, state, simulate=simulate, watch=watch, allow_remote_broker=allow_remote_broker).run())


@click.command()
@own_state_option
@click.option("--listen", multiple=True, metavar="SERVER=[HOST:]PORT", help="Move a server, such as web=18080.")
@_log_level
def demo(state: State, listen: tuple[str, ...], log_level: str) -> None:
    """Run a simulated plant with every driver, and say what to try."""
    for choice in listen:
        section, _, endpoint = choice.partition("=")
        if section.lower() not in ("opcua", "modbus", "web") or not endpoint:
            raise click.BadParameter("give opcua, modbus or web, then = and a port.", param_hint="--listen")
        os.environ[f"DEMO_{section.upper()}"] = endpoint  # the demo's mapping reads these
    memory.use_one_heap()
    logs.configure(log_level)
    uvloop.run(Service(Path(str(files("bridge") / "demo.yaml")), state, simulate=True).run(_welcome))


def _welcome(bridge: Bridge) -> None:
    command, state = shlex.quote(sys.argv[0]), f"--state {shlex.quote(str(bridge.state.folder))}"
    devices = sum(not device.config.derived for device in bridge.devices.values())
    lines = [f"\nThe demo plant is running: {devices} simulated devices, {len(bridge.store)} tags.\n"]
    lines += [
        f"  {section:<8}{url}"
        for section, server in bridge.servers.items()
        for url in server.urls()
        if section != "history"
    ]
    lines += [
        "\nIn an OPC UA client, subscribe to ns=2;s=cutter.line_speed and write ns=2;s=cutter.feed_length.",
        "Or, in another terminal:\n",
        f"  {command} read {state} cutter.line_speed 'cutter._status.*'",
        f"  {command} write {state} cutter.feed_length 42.5",
        f"  {command} trace {state} cutter",
        f"  mbpoll -1 -0 -p {bridge.mapping.sections['modbus'].listen.port} -a 1 -r 100 -t 4:float -B 127.0.0.1",
        f"\nThe mapping is {bridge.mapping.path.resolve()}. Ctrl-C stops the plant.\n",
    ]
    click.echo("\n".join(lines))

"""asyncua as the server imports it, which is not as these tests do."""

import subprocess
import sys

from asyncua.ua import ua_binary, uaprotocol_auto

PROGRAM = """
import dataclasses, sys
import bridge
usual = dataclasses.dataclass
from northbound.opcua.library import import_asyncua
import_asyncua()
import northbound.opcua.server
assert dataclasses.dataclass is usual
assert not {"asyncua.client.client", "asyncua.server", "asyncua.common.node", "rich"} & sys.modules.keys()

from asyncua import Client, Node, Server, ua
from asyncua.ua import ua_binary, uaprotocol_auto
import rich.console
assert ua.ReadValueId(AttributeId=1) == ua.ReadValueId(AttributeId=1) != ua.ReadValueId(AttributeId=2)
for name in sys.argv[1:]:
    structure = getattr(uaprotocol_auto, name)
    print(structure.__hash__, structure(), ua_binary.struct_to_binary(structure()))
"""


def test_the_server_starts_without_the_rest_of_asyncua_and_all_of_it_still_works():
    names = ["ReadParameters", "BrowseDescription", "MonitoredItemCreateRequest", "VariableAttributes"]
    structures = [getattr(uaprotocol_auto, name) for name in names]
    done = subprocess.run([sys.executable, "-c", PROGRAM, *names], capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout.splitlines() == [f"None {one()} {ua_binary.struct_to_binary(one())}" for one in structures]


FIRST_USE = """
import os, sys
from northbound.opcua.library import import_asyncua
import_asyncua()
from asyncua import ua
for line in sys.argv[1:]:
    if not os.fork():
        exec(line, {})
        os._exit(0)
    assert os.wait()[1] == 0, line
"""


def test_another_package_may_import_asyncua_in_any_of_the_usual_ways():
    lines = [
        "from asyncua.sync import Client",
        "from asyncua.common.subscription import DataChangeNotif; from asyncua.server import Server",
        "import asyncua; asyncua.common.node.Node, asyncua.client.Client, asyncua.__version__",
        "from asyncua import *; Client, Server, Node, uamethod, ua",
    ]
    done = subprocess.run([sys.executable, "-c", FIRST_USE, *lines], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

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
assert not {"asyncua.client", "asyncua.server", "asyncua.common.node", "rich"} & sys.modules.keys()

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

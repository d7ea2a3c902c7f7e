"""Stock asyncua with the ramp's tags, added in bulk, which is its faster way: PORT TAGS"""

import asyncio
import sys

from asyncua import Server, ua

FOLDER = 100


def _variable(group, name, value):
    attributes = ua.VariableAttributes(
        DisplayName=ua.LocalizedText(name),
        Value=ua.Variant(value),
        DataType=ua.NodeId(ua.ObjectIds.Double),
        ValueRank=ua.ValueRank.Scalar,
        AccessLevel=ua.AccessLevel.CurrentRead.mask,
        UserAccessLevel=ua.AccessLevel.CurrentRead.mask,
    )
    return ua.AddNodesItem(
        ParentNodeId=group,
        ReferenceTypeId=ua.NodeId(ua.ObjectIds.HasComponent),
        RequestedNewNodeId=ua.NodeId(f"{group.Identifier}.{name}", 2),
        BrowseName=ua.QualifiedName(name, 2),
        NodeClass=ua.NodeClass.Variable,
        NodeAttributes=attributes,
        TypeDefinition=ua.NodeId(ua.ObjectIds.BaseDataVariableType),
    )


async def serve(port, tags):
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:ramp")
    device = await server.nodes.objects.add_folder(ua.NodeId("ramp", 2), "2:ramp")
    for first in range(0, tags, FOLDER):
        name = f"f{first // FOLDER}"
        group = await device.add_folder(ua.NodeId(f"ramp.{name}", 2), f"2:{name}")
        numbers = range(first, min(first + FOLDER, tags))
        await server.iserver.isession.add_nodes(
            [_variable(group.nodeid, f"t{number % FOLDER}", float(tags + number)) for number in numbers]
        )
    async with server:
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(*map(int, sys.argv[1:])))

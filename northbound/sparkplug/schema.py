"""The Protocol Buffers messages of Sparkplug B, as far as an edge node without templates and data sets needs them.

The field numbers are from chapter 6 of the specification. Other fields are skipped when a message is read.
"""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_SCALARS = {
    "int": "uint32",
    "long": "uint64",
    "float": "float",
    "double": "double",
    "boolean": "bool",
    "string": "string",
}


def _values(first: int, scalars: dict[str, str]) -> dict[str, tuple[int, str]]:
    return {f"{name}_value": (number, kind) for number, (name, kind) in enumerate(scalars.items(), first)}


# A type in brackets is repeated. The fields that end in `_value` are the alternatives of `value`.
_MESSAGES = {
    "PropertyValue": {"type": (1, "uint32"), "is_null": (2, "bool"), **_values(3, _SCALARS)},
    "PropertySet": {"keys": (1, "[string]"), "values": (2, "[PropertyValue]")},
    "Metric": {
        "name": (1, "string"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        **_values(10, _SCALARS | {"bytes": "bytes"}),
    },
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "[Metric]"), "seq": (3, "uint64")},
    # The same on the wire, made of metrics that are already encoded.
    "Envelope": {"timestamp": (1, "uint64"), "metrics": (2, "[bytes]"), "seq": (3, "uint64")},
}


def _build() -> descriptor_pool.DescriptorPool:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    for title, fields in _MESSAGES.items():
        message = file.message_type.add(name=title)
        for name, (number, written) in fields.items():
            kind = written.strip("[]")
            label = _Field.LABEL_OPTIONAL if kind == written else _Field.LABEL_REPEATED
            field = message.field.add(name=name, number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = _Field.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                field.type = getattr(_Field, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                field.oneof_index = 0
        if "int_value" in fields:
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool


def _message(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"sparkplug.{name}"))


_POOL = _build()
Envelope, Metric, Payload, PropertySet = map(_message, ("Envelope", "Metric", "Payload", "PropertySet"))

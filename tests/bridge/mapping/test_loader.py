import codecs
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.mapping import document, tree
from bridge.mapping.loader import load
from bridge.mapping.problems import MappingError, Problems
from bridge.values import DataType
from tests.plant import ROOT

CLEAN = """\
version: 1
devices:
  cutter:
    driver: comm900
    port: /dev/ttyUSB0
    parity: even
    scan: 200ms
    arrays: {BOOL: 16, WORD: 4, DINT: 100, REAL: 20}
    writable: ["REAL1?", "WORD3*"]
    tags:
      oven: {address: REAL2, unit: °C, description: Étuve – zone 2, limits: [0, 250], scan: 1 s}
      feed_length:
        address: DINT5
        access: rw
        scale: {raw: [0, 10000], to: [0, 100]}
      guard_closed: {address: WORD3.7}
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content):
        path = tmp_path / "plant.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path.relative_to(tmp_path))

    return read


@pytest.fixture
def mistakes(read):
    def mistakes(content):
        with pytest.raises(MappingError) as failure:
            read(content)
        return str(failure.value).splitlines()

    return mistakes


def tags(mapping):
    return {tag.name: tag for tag in mapping.layouts["cutter"].tags}


def test_points_become_tags_and_only_what_is_matched_is_writable(read):
    found = tags(read(CLEAN))
    writable = {name for name, tag in found.items() if tag.writable}
    assert writable == {"feed_length", "WORD3", *(f"WORD3.{n}" for n in range(16)), *(f"REAL1{n}" for n in range(10))}
    assert (found["feed_length"].type, found["DINT5"].type) == (DataType.FLOAT64, DataType.INT32)
    assert (found["guard_closed"].address, found["guard_closed"].type) == ("WORD3.7", DataType.BOOL)
    assert (found["oven"].unit, found["oven"].scan, found["oven"].range) == ("°C", 1.0, (0, 250))


def test_expose_listed_leaves_the_named_and_the_status_tags(read):
    found = tags(read(CLEAN.replace('writable: ["REAL1?", "WORD3*"]', "expose: Listed")))
    assert [name for name in found if not name.startswith(("_status.", "_alarms."))] == [
        "oven",
        "feed_length",
        "guard_closed",
    ]


def test_an_entry_named_by_its_address_refines_that_tag(read):
    found = tags(read(CLEAN + "      dint07: {deadband: 2}\n      dint8: {deadband: 3}\n      short: dint9\n"))
    assert (found["DINT8"].deadband, "dint8" in found, found["short"].address) == (3, False, "DINT9")


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("\n", "\r").encode(),
        re.sub(r"comm900|even|access: rw|scan: 200ms|driver|scale", lambda m: m[0].upper(), CLEAN).encode(),
        re.sub(r"BOOL|WORD|DINT|REAL", lambda m: m[0].lower(), CLEAN).encode(),
        f"---\n{CLEAN}...\n".encode(),
    ],
    ids=["bom", "utf16", "utf16be", "utf16-bare", "utf32", "cp1252", "cr", "upper", "lower", "markers"],
)
def test_a_file_reads_the_same_however_it_was_saved(read, saved):
    clean, other = read(CLEAN), read(saved)
    assert tags(other) == tags(clean)
    assert other.devices["cutter"].settings == clean.devices["cutter"].settings


def test_scalars_stay_as_typed(read):
    mapping = read(CLEAN + "      OFF: {address: BOOL0, description: 1:20, unit: NO}\n    retries: 010\n")
    assert (tags(mapping)["OFF"].description, tags(mapping)["OFF"].unit) == ("1:20", "NO")
    assert mapping.devices["cutter"].settings.retries == 10


def test_all_mistakes_are_reported_at_once_with_their_lines(mistakes):
    assert mistakes("""\
version: 1
opcau: {}
devices:
  cutter:
    driver: comm900
    port: /dev/ttyUSB0
    buad: 9600
    parity: evn
    scan: 200
    arrays: {DINT: 100, WORD: 4, REAL: 2, DNIT: 3}
    tags:
      length: {address: DINT120}
      length: {address: DINT1}
      bit: {address: WORD3.16}
      half: {address: REAL0.1}
      typo: {adress: DINT1}
      near: {address: DIMT1}
      flat: {address: DINT1, scale: {raw: [1, 1], to: [0, 5]}}
      comma: {address: DINT1, deadband: "0,5", limits: [9, 1]}
      flag: {address: WORD0.0, scale: {raw: [0, 1], to: [0, 5]}}
      DINT3: {address: DINT4}
      _status.mine: DINT1
      other: INT0
  second:
    driver: comm900
    port: /dev/../dev/ttyUSB0
  third: {driver: com900}
  fourth: {driver: comm900}
""") == [
        "plant.yaml:2: opcau: unknown key. Did you mean opcua?",
        "plant.yaml:7: devices.cutter.buad: unknown key. Did you mean baud?",
        "plant.yaml:8: devices.cutter.parity: 'evn' is not one of none, even or odd. Did you mean even?",
        "plant.yaml:9: devices.cutter.scan: '200' is not a number with one of the units us, ms, s, m, min, h, d,"
        " such as 200ms.",
        "plant.yaml:10: devices.cutter.arrays.DNIT: DNIT is not a COMM900 data type. Did you mean DINT?",
        "plant.yaml:12: devices.cutter.tags.length: DINT120 is past the end of DINT, which has 100 elements.",
        "plant.yaml:13: devices.cutter.tags.length: duplicate key; the first is on line 12.",
        "plant.yaml:14: devices.cutter.tags.bit: WORD3 has bits 0 to 15.",
        "plant.yaml:15: devices.cutter.tags.half: REAL0 is of type float32, which has no bits.",
        "plant.yaml:16: devices.cutter.tags.typo.adress: unknown key. Did you mean address?",
        "plant.yaml:17: devices.cutter.tags.near: the device has no address DIMT1. Did you mean DINT1?",
        "plant.yaml:18: devices.cutter.tags.flat.scale: the two ends of a scale must differ.",
        "plant.yaml:19: devices.cutter.tags.comma.limits: the low end comes first.",
        "plant.yaml:19: devices.cutter.tags.comma.deadband: '0,5' is not a number. Write decimals with a point.",
        "plant.yaml:20: devices.cutter.tags.flag.scale: WORD0.0 is of type bool, which takes no scale.",
        "plant.yaml:21: devices.cutter.tags.DINT3: DINT3 is already the name of the device's own DINT3,"
        " so it cannot mean DINT4.",
        "plant.yaml:22: devices.cutter.tags._status.mine: a tag's name has up to 128 letters, digits, _, - and dots,"
        " and does not start with _status.",
        "plant.yaml:23: devices.cutter.tags.other: INT0 needs the size of INT under `arrays`.",
        "plant.yaml:26: devices.second.port: /dev/ttyUSB0 is already used by the device cutter.",
        "plant.yaml:27: devices.third.driver: there is no driver com900. Did you mean comm900?",
        "plant.yaml:28: devices.fourth.port: this is required.",
    ]


def test_a_pattern_that_matches_nothing_is_a_warning(read):
    (warning,) = read(CLEAN.replace("REAL1?", "RAEL1")).warnings
    assert str(warning).startswith("plant.yaml:9: warning: devices.cutter.writable.0: RAEL1 matches nothing")


def test_environment_variables(read, mistakes, monkeypatch):
    monkeypatch.setenv("PIC_PORT", "/dev/ttyS1 # {not: yaml}")
    text = CLEAN.replace("/dev/ttyUSB0", "${PIC_PORT}\n    baud: ${PIC_BAUD:-4800}\n    description: $${PIC_PORT}")
    device = read(text).devices["cutter"]
    assert (device.settings.port, device.settings.baud) == ("/dev/ttyS1 # {not: yaml}", 4800)
    assert device.description == "${PIC_PORT}"
    monkeypatch.delenv("PIC_PORT")
    assert mistakes(text) == ["plant.yaml:5: devices.cutter.port: the environment variable PIC_PORT is not set."]


def test_anchors_and_merges(read):
    mapping = read("""
version: 1
x-pic: &pic {driver: comm900, baud: 4800, port: /dev/a}
devices:
  a: *pic
  b: {<<: *pic, port: /dev/b}
""")
    assert [(d.settings.port, d.settings.baud) for d in mapping.devices.values()] == [
        ("/dev/a", 4800),
        ("/dev/b", 4800),
    ]


LAUGHS = "x-0: &a0 [x, x]\n" + "".join(f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 30))
TOWER = "x-0: &a0 [x]\n" + "".join(f"x-{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 99))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LAUGHS, "limit of 2,000,000 values"),
        (TOWER, "limit of 32 levels"),
        ("a: " + "[" * 100_000, "limit of 32 levels"),
        ("#" * (document.MAX_BYTES + 1), "limit of 16 MiB"),
        ("a: &a [*a]", "names no anchor"),
        ("version: 1\ndevices:\n\tcutter: {}", "plant.yaml:3: not valid YAML.*not tabs"),
        ("version: 1\ndevices: {a: {port: ${PORT}}}", "plant.yaml:2: .* in quotes"),
        ("version: 1\n---\nversion: 1", "plant.yaml:3: a second YAML document"),
        (b"version: 1\n\x81\x8d", "not text .*line 2"),
        ("version: 1\n\x00", "plant.yaml:2: .*control character"),
        ("version: 1\n# Насос".encode("cp1251"), "gives 'Íàñîñ' on line 2"),
        ("version: 1\n# °C".encode() + b"\xe9", "not UTF-8 throughout"),
        ("", "not a mapping"),
        ("devices:", "version: this is required"),
        ("version: 2", "reads version 1"),
        ("version: 1\ndevices: {a.b: {}}", "a device's name"),
        ('version: 1\n"\\e[2J": 1', r"\\x1b\[2J"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else None,
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(mistakes, content, words):
    assert re.search(words, "\n".join(mistakes(content)))


def test_a_missing_file(tmp_path):
    with pytest.raises(MappingError, match="cannot be read: No such file"):
        load(tmp_path / "none.yaml")


@given(st.binary(max_size=200) | st.text("ab:-[]{},&*!|>'\"%@`#?< \n\t${}01", max_size=60).map(str.encode))
def test_any_bytes_give_a_mapping_or_its_mistakes(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes(b"version: 1\n" * (len(content) % 2) + content)
    try:
        assert load(path).path == path
    except MappingError as error:
        assert all(line.startswith(str(path)) for line in str(error).splitlines())


SCALARS = st.none() | st.sampled_from(["", "-1", "0", "1", "1e999", "nan", "²", "9" * 5000, "x", "DINT1", "1s", "*"])
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(SCALARS, inner, max_size=3))


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


@pytest.mark.parametrize("example", sorted((ROOT / "mappings").glob("*.yaml")), ids=lambda path: path.stem)
@settings(max_examples=15)
@given(st.data())
def test_any_value_anywhere_in_an_example_gives_a_mapping_or_its_mistakes(tmp_path_factory, example, data):
    root = yaml.load(example.read_text(), yaml.CBaseLoader)
    for _ in range(3):
        node, key = data.draw(st.sampled_from(list(places(root))))
        node[key] = data.draw(VALUES)
    path = tmp_path_factory.getbasetemp() / "mutated.yaml"
    path.write_text(yaml.dump(root, Dumper=yaml.CSafeDumper))
    try:
        assert load(path).path == path
    except MappingError as error:
        assert all(problem.line and problem.message for problem in error.problems)


@given(st.dictionaries(st.sampled_from(["a", "b", "7"]), st.text() | st.lists(st.text(), max_size=2), min_size=1))
def test_what_is_dumped_reads_back_the_same(root):
    assert tree.parse(tree.dump(root), Problems("dumped")) == root

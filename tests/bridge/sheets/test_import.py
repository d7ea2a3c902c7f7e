"""`import`, with lists as people keep them."""

import datetime
import io
import zipfile

import openpyxl
import pytest

from bridge.errors import UserError
from bridge.mapping.problems import MappingError
from bridge.sheets import files
from tests.plant import fieldbridge

LIST = """\
name,address,access,unit,limit_low,limit_high,scan,modbus_unit,modbus_reference,description
cutter.oven,REAL0,rw,°C,-40,1250.5,0.5s,3,400101,"Öl; heiß, sehr"
cutter.guard,WORD3.7,r,,,,,3,000008,
"""
ENTRIES = """\
devices:
  cutter:
    modbus_unit: 3
    tags:
      oven: {address: REAL0, access: rw, limits: [-40, 1250.5], scan: 0.5s, unit: °C, description: "Öl; heiß, sehr", \
modbus: {register: 100}}
      guard: {address: WORD3.7, access: r, modbus: {coil: 7}}
"""
GERMAN = """\
Tag list, line 3;;;
;;;

Tag Name;DEVICE;Address;Client Access;Eng. Units;Min;Max;Scan Rate (s);Unit ID;Table;Reference;Comment;Checked by
Heating;;;
 oven ;cutter;REAL0;Read/Write;°C;-40,0;1.250,5;0,5;3;Holding Registers;40101;"Öl; heiß, sehr" ;AB
;;;;;;;;;;
Tag Name;DEVICE;Address;Client Access;Eng. Units;Min;Max;Scan Rate (s);Unit ID;Table;Reference;Comment;Checked by
guard;Cutter;="WORD3.7";READ ONLY;;;;;3,0;COIL;8
2 tags in all
"""
MAPPING = "version: 1\nmodbus:\ndevices:\n  cutter: {driver: comm900, port: /dev/a, arrays: {DINT: 4}}\n"


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def mistakes(desk, content, *options):
    with pytest.raises(MappingError) as error:
        desk.run("import", desk.put("list", content), *options)
    return [str(problem).removeprefix("list: ") for problem in error.value.problems]


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST.encode("utf-8-sig"),
        LIST.replace("\n", "\r\n").encode("utf-16"),
        LIST.replace("\n", "\r").encode("utf-16-be"),
        LIST.encode("cp1252"),
        "sep=,\n" + LIST,
        LIST.replace(",", "\t").replace("heiß\t", "heiß,"),
        LIST.replace("1250.5", '"1,250.50"').replace(",REAL0", ",\u00a0REAL0\u200b"),
        GERMAN,
        GERMAN.encode("cp1252"),
    ],
    ids=lambda _: "",
)
def test_the_same_list_however_it_was_saved(desk, content):
    assert desk.run("import", desk.put("list.csv", content)) == ENTRIES


def test_what_is_left_out_or_assumed_is_said(desk):
    desk.run("import", desk.put("list", GERMAN.encode("cp1252")))
    assert desk.warnings.splitlines() == [
        "list: warning: is not UTF-8, and code page 1252 gives '°C' on line 6."
        " If that is wrong, name the encoding with --encoding.",
        "list: warning: row 4: the column 'Checked by' is not imported.",
        "list: warning: row 5: Heating stands alone, and is taken for a heading. If it is a tag, give its address.",
        "list: warning: row 10: '2 tags in all' is taken for a heading or a note.",
    ]


def test_another_code_page_and_the_decimal_mark_are_options(desk):
    desk.put("list", "address;deadband;comment\nDINT0;1,250;Łódź\n".encode("cp1250"))
    options = "--device", "cutter", "--encoding", "cp1250", "--decimal"
    assert "DINT0: {deadband: 1.25, description: Łódź}" in desk.run("import", "list", *options, "comma")
    assert "deadband: 1250," in desk.run("import", "list", *options, "point")


def test_a_workbook_with_numbers_a_title_and_a_cover_sheet(desk):
    header = LIST.split("\n")[0].upper().split(",")
    oven = ["cutter.oven", "REAL0", "rw", "°C", -40.0, 1250.5, "0,5 S", 3, 400101, "Öl; heiß,\nsehr"]
    guard = ["cutter.guard", "WORD3.7", "r", None, None, None, None, 3, "000008"]
    rows = [["Line 3"], [], *([None, *row] for row in (header, oven, [], guard))]
    assert desk.run("import", desk.put("list", workbook(cover=[["Name", "Line 3"]], tags=rows))) == ENTRIES
    assert "Choose one with --sheet" in mistakes(desk, workbook(old=rows[:4], new=rows))[0]
    assert desk.run("import", "list", "--sheet", "NEW") == ENTRIES


def test_cells_that_a_spreadsheet_has_spoilt(desk):
    spoilt = [datetime.date(2026, 5, 1), "=A1", "#REF!"]
    found = mistakes(desk, workbook(tags=[["name", "deadband"], *([f"d.t{n}", c] for n, c in enumerate(spoilt))]))
    assert [line[:38] for line in found] == [
        "row 2: deadband: holds the date or tim",
        "row 3: deadband: holds a formula with ",
        "row 4: deadband: holds the error #REF!",
    ]


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("deadband", "1.250", "1.250 may be 1.25 or 1250"),
        ("deadband", "-1", "deadband: must be at least 0"),
        ("min;max", "5;1", "the low end comes first"),
        ("min;max", "5;", "go together"),
        ("raw_low;raw_high", "0;1", "a scale needs all of"),
        ("scan", "200", "200 has no unit"),
        ("access", "yes", "neither r nor rw"),
        ("comment", "one;two", "'two' stands under no heading"),
        ("register", "40001", "may be an address on the wire or a 4xxxx reference"),
        ("register;modbus_type", "3;bool", "may be a coil or a register"),
        ("register;reference", "100;400100", "the reference 400100 is register 99"),
        ("reference", "101", "Write 400101 for a register"),
        ("reference", "400000", "is not a Modbus reference"),
        ("reference", "465537", "must be less than 65536"),
        ("modbus_type", "int", "'int' is not one of"),
        ("multiplier", "ten", "'ten' is not a number"),
        ("unit id", "300", "must be at most 247"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_reported_with_its_row(desk, header, row, words):
    (found,) = mistakes(desk, f"Title\n\nname;address;{header}\nd.a;DINT0;{row}\n")
    assert found.startswith("row 4: ")
    assert words in found


def test_all_rows_are_reported_at_once_and_nothing_is_written(desk):
    rows = [
        "name,address,modbus_unit,register,type",
        "a,DINT0,1,10,float32",
        "cutter.A,DINT1,1,,",
        "feed length,DINT1,,,",
        "b,DINT9,,,",
        "c,DINT2,2,,",
        "d,DINT3,,11,",
    ]
    assert mistakes(desk, "\n".join(rows), "--into", desk.put("m.yaml", MAPPING), "-o", "m.yaml") == [
        "row 3: cutter.A is already in row 2.",
        "row 4: 'feed length' cannot be a tag's name."
        " Use up to 128 letters, digits, _, - and dots, such as feed_length.",
        "row 5: devices.cutter.tags.b: DINT9 is past the end of DINT, which has 4 elements.",
        "row 6: modbus_unit: cutter has 2 here and 1 in row 2.",
        "row 7: devices.cutter.tags.d.modbus: registers 11 to 12 would overlap registers 10 to 11 of a (int32).",
    ]
    assert (desk.folder / "m.yaml").read_text() == MAPPING
    desk.run("import", desk.put("list", "\n".join(rows[:2])), "--into", "m.yaml")
    assert "row 2: type: DINT0 is of type int32, not float32" in desk.warnings


def archive():
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("content.xml", bytes(100))
    return out.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "has no header"),
        ("d.a,DINT0\n", "has no header"),
        ("name,address\n", "has no tags below its header"),
        ("name,tag\nd.a,d.b\n", "'name' and 'tag' both mean name"),
        ("name,address\na,DINT0\n", "row 2: which device has a?"),
        ("name,unit\nd.a,1\n", "Is it meant as modbus_unit?"),
        ('name,comment\nd.a,"open\nd.b,x\n', "row 2: a cell's quotes do not match"),
        (b"name\n\x81\x8d", "--encoding"),
        ("name,comment\nd.a,Насос\n".encode("cp1251"), "gives 'Íàñîñ' on line 2. Save it as UTF-8"),
        ("name,unit\nd.a,°C\n".encode() + b"d.b,\xb5A\n", "is not UTF-8 throughout"),
        (b"\xd0\xcf\x11\xe0", "old .xls workbook"),
        (archive(), "no .xlsx workbook"),
        (workbook(tags=[["name"]])[:-40], "is damaged"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_file_that_is_no_tag_list(desk, content, words):
    assert words in mistakes(desk, content)[0]


def test_limits(desk, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED", 99)
    monkeypatch.setattr(files, "MAX_ROWS", 2)
    assert "unpacks to more than" in mistakes(desk, archive())[0]
    assert "limit of 2 rows" in mistakes(desk, LIST)[0]


async def test_the_installed_command_ends_with_status_2(desk):
    done = await fieldbridge("import", desk.put("list.csv", "name,access\nd.a,x\n"))
    assert done == (2, "", "list.csv: row 2: access: 'x' is neither r nor rw.\n")


def test_a_mapping_keeps_its_comments_variables_and_other_keys(desk):
    before = """\
# Line 3, 20 °C 🔧
version: 1
x-arrays: &arrays {DINT: 4}
Devices:
  Cutter:
    driver: comm900
    port: ${PORT:-/dev/a}
    tags:
      short: DINT0  # the short form
      Long:
        address: DINT1
        limits:
          - 0
          - 5
        description: |
          Two
          lines

      # about flow
      flow: {address: DINT2, unit: "${UNIT:-mm}", modbus: {on_bad: last}}
      DINT3:
  # the second
  winder:
    driver: comm900
    port: /dev/b
    arrays: *arrays  # shared
  slitter: {driver: comm900, port: /dev/c}"""
    rows = """\
device,name,address,unit,min,max,register,modbus_unit
cutter,short,DINT0,m,,,,4
cutter,long,DINT1,V,0,9,,
cutter,flow,DINT2,mm,,,8,
cutter,DINT3,,A,,,,
cutter,null,DINT3,,,,,
winder,new,DINT0,,,,,
slitter,new,DINT0,,,,,
"""
    after = (
        before.replace("short: DINT0", "short: {address: DINT0, unit: m}")
        .replace("limits:\n          - 0\n          - 5", "limits: [0, 9]")
        .replace("lines\n", "lines\n        unit: V\n")
        .replace("last}", "last, register: 8}")
        .replace("DINT3:\n", 'DINT3: {unit: A}\n      "null": {address: DINT3}\n    modbus_unit: 4\n')
        .replace("# shared\n", "# shared\n    tags:\n      new: {address: DINT0}\n")
        .replace("/dev/c}", "/dev/c, tags: {new: {address: DINT0}}}\n")
    )
    assert desk.run("import", desk.put("list", rows), "--into", desk.put("m.yaml", before)) == after


def test_tags_that_devices_share_are_not_changed_for_both(desk):
    shared = "version: 1\ndevices:\n  a: &a {driver: comm900, port: /dev/a}\n  b: {<<: *a, port: /dev/b}\n"
    desk.put("m.yaml", shared)
    with pytest.raises(UserError, match="shared through a YAML anchor"):
        desk.run("import", desk.put("list", "name,address\na.x,DINT0\n"), "--into", "m.yaml")

"""Reads a text file as any common editor saves it."""

import codecs
from pathlib import Path

from bridge.errors import UserError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"cannot be read: {error.strerror}.") from error
    if len(data) > limit:
        raise UserError(f"is larger than the limit of {limit // 2**20} MiB.")
    return data


def decode(data: bytes) -> str:
    """By its byte-order mark; else as UTF-16 if it looks so; else UTF-8; else code page 1252. Lines end in LF."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
        else:
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")
    raise UserError(f"is not text in UTF-8, UTF-16 or code page 1252 (see line {line}). Save it as UTF-8.")

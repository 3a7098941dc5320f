"""Decoding text files as editors and spreadsheets save them."""

import codecs
import json
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods, which are zip files, and .xls


def read_text(path: Path) -> str:
    """The file's text, with plain newlines. A legacy code page is refused: it cannot be told from others."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if data.startswith(_WORKBOOKS):
            raise InputError(f"{path} is a workbook or an archive. Save it as CSV, or unpack it.") from None
        if b"\0" in data[:512]:
            raise InputError(f"{path} is not a text file. Check the order of the arguments.") from None
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16. Save it as UTF-8.") from None
    # Old Windows tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}). Fix or restore the file."
        ) from None


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """One of our own JSON records, refused where a later release wrote it."""
    record = read_json(path)
    check_version(record, path, newest)
    return record


def check_version(record: Any, path: Path, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version, so Timbreworks did not write it. Check the path.")
    if version > newest:
        raise InputError(f"{path} has format {version}; this release reads {newest}. Upgrade Timbreworks.")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:512]
    if head.count(0) > len(head) // 4:  # UTF-16 with no mark: the high byte of ASCII is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"

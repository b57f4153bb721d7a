"""Reads text files in any common encoding and with any line ending, up to the size limit."""

import codecs
import re
from pathlib import Path

from hivstoch import limits
from hivstoch.errors import InputError, warn

_BYTE_ORDER_MARKS = (  # UTF-32 comes first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]{1,40})["']""")
ZIP_MARK = b"PK\x03\x04"
OFFICE_MARK = b"\xd0\xcf\x11\xe0"  # .xls, .doc, and workbooks with a password


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes.")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))


def decode(data: bytes, label: str) -> str:
    """Return a file's text, without a byte-order mark and with every line ending in a line feed."""
    if data.startswith((ZIP_MARK, OFFICE_MARK, b"%PDF", b"{\\rtf", b"\x1f\x8b")):
        raise InputError(f"{label} is a document or an archive. Save it as plain text.")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
        except (UnicodeError, LookupError):
            continue
        if "\0" in text:
            break
        if encoding == "cp1252":
            _check_code_page(data, text, label)
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{label} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _encodings(data: bytes) -> list[str]:
    """Return the encodings to try, most likely first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    # UTF-16 without a byte-order mark is recognised by the zero byte in each ASCII character.
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    declared = _DECLARED.match(data)
    named = declared[1].decode() if declared else "utf-16"
    # An editor that saves in another encoding leaves the declaration as it was.
    return ["utf-8", *([] if named.lower().startswith("utf") else [named]), "cp1252"]


def _check_code_page(data: bytes, text: str, label: str) -> None:
    """Raise or warn if text decoded as Windows-1252, which accepts most bytes, looks wrong."""
    as_utf8 = data.decode("utf-8", "replace")
    damaged = as_utf8.count("\ufffd")
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) > 2 * damaged:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise InputError(f"{label} is UTF-8 but for a character on line {line}. Type that again.")
    if odd := re.search(r"[^\x00-\x7f]{4,20}", text):
        warn(
            f"{label} is read as Windows-1252, giving {odd[0]!r}. If that is wrong, save as UTF-8."
        )

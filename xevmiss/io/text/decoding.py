"""From a file's bytes to its lines."""

import codecs
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from xevmiss.io.text import cells as limits
from xevmiss.io.text.cells import TableError

# The UTF-32 mark starts with the UTF-16 one, so it comes first.
MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# Each byte that is not UTF-8 is read as Windows-1252. Deciding for the whole file would let one
# such byte garble the other lines, and so split a station in two.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 850, 852, 866, 874)]
_CODE_PAGES += ["iso8859-2", "koi8-r", "mac-roman", "cp932", "gbk", "cp949", "cp950"]
OTHER_FORMATS = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "it is compressed. Unpack it first.",
    (b"\xd0\xcf\x11\xe0",): "it is an .xls or encrypted workbook. Save it as plain .xlsx or CSV.",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "it is NetCDF. Open it with xarray.open_dataset.",
}


def read_bytes(path: Path) -> bytes:
    try:
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)  # a pipe does not report its size
    except OSError as error:
        raise TableError(f"cannot open it ({error.strerror}). Check the path.") from error
    limits.check_bytes(len(content))
    return content


def _detect_encoding(content: bytes) -> str:
    for signatures, advice in OTHER_FORMATS.items():
        if content.startswith(signatures):
            raise TableError(advice)
    for marks, encoding in MARKS.items():
        if content.startswith(marks):
            return encoding
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def decode_lines(content: bytes) -> Iterator[str]:
    """Each line, ending in a plain newline whatever the file uses."""
    return chain.from_iterable(_batches_of_lines(content))


def _batches_of_lines(content: bytes) -> Iterator[list[str]]:
    encoding = _detect_encoding(content)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        stream, count = io.TextIOWrapper(io.BytesIO(content), encoding, errors), 0
        while lines := stream.readlines(100_000):
            text = "".join(lines)
            if "\0" in text or len(text) > limits.LINE_CHARACTERS:
                for number, line in enumerate(lines, count + 1):
                    _check_line(line, number)
            count += len(lines)
            is_plain = text.isascii() and "\x1a" not in text
            yield lines if is_plain else list(map(_mended, lines))
    except UnicodeError as error:
        raise TableError(f"it is damaged {encoding.upper()} text. Save it as UTF-8.") from error


def _mended(line: str) -> str:
    """Without the end-of-file mark of DOS, or the byte-order mark of a file that was appended."""
    line = line.strip("\x1a\ufeff")
    return line if line.isascii() else line.translate(_STRAY_BYTES)


def garbled(name: str) -> Iterator[str]:
    """How a name would read here if it were saved in each of the other common code pages."""
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            yield _mended(name.encode(code_page).decode("utf-8", "surrogateescape"))


def _check_line(line: str, number: int) -> None:
    if "\0" in line:
        raise TableError(f"line {number} holds binary data. Give delimited text or an .xlsx file.")
    if len(line.rstrip("\n")) > limits.LINE_CHARACTERS:
        raise TableError(
            f"line {number} is longer than the limit of {limits.LINE_CHARACTERS:,} characters. "
            "Save the table with one date to a line."
        )

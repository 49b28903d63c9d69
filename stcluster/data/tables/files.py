"""A file's bytes: what format they are in, and their text as UTF-8."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from stcluster.util.messages import warn_user

MAX_BYTES = 4 * 2**30

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"\x89HDF": "netcdf4",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
}
_NOT_TABLES = {
    rb"%PDF": "a PDF document",
    rb"(?i)\s*<(?:!doctype|html|\?xml|table|meta|head|style|div)": "a web page or XML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "an archive other than gzip",
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like in Windows-1252: UTF-8 sequences, whole words of accented
# letters, and symbols inside a word.
_NOT_WESTERN = re.compile(
    rb"[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|\xe2\x80[\x80-\xbf]|[\x80-\xff]{4}"
    rb"|[\xa3\xa5\xaf\xb3\xb9\xbc-\xbf][a-z\xe0-\xff]"
)
_ENCODING_REMEDY = (
    "Name its encoding, such as encoding='cp1252' (Western Europe), 'cp1250' (Central Europe), "
    "'cp1251' (Cyrillic) or 'gbk' (Chinese), or save it as UTF-8."
)


def read_content(path: Path) -> bytes:
    """The bytes of a file, unpacked if it is gzipped."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name the file that holds the table.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    _require_size(path.stat().st_size, path)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = _unpack(content, path)
    if not content:
        raise ValueError(f"{path} is empty. It needs a header and at least one row.")
    return content


def _unpack(content: bytes, path: Path) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            while chunk := stream.read(2**24):
                unpacked.write(chunk)
                _require_size(unpacked.tell(), path)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Write it again.") from None
    return unpacked.getvalue()


def _require_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than {MAX_BYTES:,} bytes, which is the limit. Keep only the "
            "columns and periods that the model needs, or save it as Parquet."
        )


def file_format(content: bytes) -> str:
    """One of xlsx, xls, parquet, netcdf3, netcdf4 and text. File names are too often wrong."""
    return _SIGNATURES.get(content[:4], "text")


def as_utf8(content: bytes, path: Path, encoding: str | None) -> bytes:
    """Recode a text file to UTF-8 with no byte-order mark."""
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding := declared or encoding or _unmarked_utf16(content):
        text = _decode(content, path, encoding).removeprefix("\ufeff")
        content = text.encode(errors="replace")
    _refuse_other_formats(content, path)
    if encoding or content.isascii():
        return content
    try:
        content.decode()
    except UnicodeDecodeError:
        return _decode_western(content, path).encode()
    return content


def _unmarked_utf16(content: bytes) -> str | None:
    """Latin text in UTF-16 has a zero in every second byte."""
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def _refuse_other_formats(content: bytes, path: Path) -> None:
    remedy = "Save the table as CSV, Excel (.xlsx) or Parquet."
    for start, description in _NOT_TABLES.items():
        if re.match(start, content[:1000]):
            raise ValueError(f"{path} is {description}, not a table. {remedy}")
    if (position := content.find(b"\0")) >= 0:
        raise ValueError(
            f"{path} is damaged or is not text: line {_line_of(content, position)} has a NUL "
            f"byte. {remedy}"
        )


def _decode(content: bytes, path: Path, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. {_ENCODING_REMEDY}") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Line {_line_of(content, error.start)} of {path} is not {encoding} text, or the file "
            f"is cut short. {_ENCODING_REMEDY}"
        ) from None


def _decode_western(content: bytes, path: Path) -> str:
    if foreign := _NOT_WESTERN.search(content):
        raise ValueError(
            f"{path} is not UTF-8 throughout, and line {_line_of(content, foreign.start())} does "
            f"not look like Windows-1252: it mixes encodings or has another. {_ENCODING_REMEDY}"
        )
    text = _decode(content, path, "cp1252")
    sample = next(re.finditer(r"[A-Za-z]{0,20}[^\0-\x7f]\w{0,20}", text)).group()
    warn_user(
        f"{path} is not UTF-8, so it is read as Windows-1252, which gives {sample!r}. If that is "
        "spelled right, confirm it with encoding='cp1252'; if not, name the file's encoding there."
    )
    return text


def _line_of(content: bytes, position: int) -> int:
    return content.count(b"\n", 0, position) + 1

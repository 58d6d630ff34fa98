"""Turns a file into text: refuses other formats, and finds the encoding."""

import codecs
import io
import re
from collections.abc import Generator
from pathlib import Path

from adversary.logs.faults import GIVE_A_LOG, FileFault
from adversary.logs.unpacking import read_bytes
from tallywire.errors import UsageError

# Stands for bytes that the encoding lacks, so that the fault can be told with its line.
UNDECODABLE = "\udc00"
codecs.register_error("tallywire.undecodable", lambda error: (UNDECODABLE, error.end))

# The little-endian mark of UTF-32 starts with that of UTF-16, so it is tried first.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL_CODE = re.compile("[\x00-\x08\x0e-\x19]")

_EXPORT = "save the table as CSV"
_UNPACK = "unpack it first"
_OTHER_FORMATS = (
    (rb"PK\x03\x04", "a spreadsheet or a zip archive", f"{_EXPORT}, or {_UNPACK}"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _EXPORT),
    (rb"PAR1\x15", "a Parquet file", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)", "an XML or HTML document", _EXPORT),
    (rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a", "an image", GIVE_A_LOG),
    (rb"BZh\d1AY&SY", "packed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "packed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed with zstd", _UNPACK),
    (rb"\x1f\x8b", "gzipped twice", _UNPACK),
    (rb"(?s).{257}ustar(\x00|  \x00)", "a tar archive", _UNPACK),
)


def check_encoding(encoding: str) -> str:
    """Gives Python's own name for a text encoding."""
    try:
        "a".encode(encoding, "replace")
    except (LookupError, ValueError):
        raise UsageError(
            f"unknown encoding {encoding!r}; give --encoding a name such as utf-8 or cp1252"
        ) from None
    return codecs.lookup(encoding).name


def read_text(path: Path | None, encoding: str | None) -> Generator[str, None, None]:
    """Yields the text in pieces, with every kind of line end as a line feed.

    Where nothing tells the encoding, bytes that are not UTF-8 come as surrogate escapes.
    """
    chunks = read_bytes(path)
    head = next(chunks, b"")
    _refuse_other_formats(head)
    encoding = _find_encoding(head, encoding)
    errors = "tallywire.undecodable" if encoding else "surrogateescape"
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding or "utf-8")(errors), translate=True
    )
    try:
        yield decoder.decode(head)
        for chunk in chunks:
            yield decoder.decode(chunk)
        yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise FileFault(f"the file is not in {encoding}; give the right --encoding") from None


def _refuse_other_formats(head: bytes) -> None:
    for signature, kind, mend in _OTHER_FORMATS:
        if re.match(signature, head):
            raise FileFault(f"the file is {kind}; {mend}")


def _find_encoding(head: bytes, given: str | None) -> str | None:
    for encoding in (*_WIDE_ENCODINGS, "utf-8"):
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    # These two names leave the byte order open.
    if b"\0" not in head or given not in (None, "utf-16", "utf-32"):
        return given
    likeliest = max(_WIDE_ENCODINGS, key=lambda encoding: _ascii_share(head, encoding))
    # Even a table in Chinese has its separators and line ends in ASCII.
    return likeliest if _ascii_share(head, likeliest) > 0.05 else given


def _ascii_share(head: bytes, encoding: str) -> float:
    text = head.decode(encoding, "replace")
    if _CONTROL_CODE.search(text):
        return 0
    return len(text.encode("ascii", "ignore")) / len(text)

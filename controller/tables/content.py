"""From a file to bytes or text, within stated limits."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from controller.errors import InputError

MIB = 1 << 20
MAX_DEPTH = 32
"""Of JSON and XML."""
MAX_MEMBERS = 1000
ZIP_MAGIC = b"PK\x03\x04"


@dataclass(frozen=True)
class Limits:
    size_mib: int
    """Of the file, and again of what it unpacks to."""
    rows: int

    @property
    def size_bytes(self) -> int:
        return self.size_mib * MIB

    def too_large(self) -> "FormatError":
        return FormatError(f"over the limit of {self.size_mib} MiB, packed or unpacked; use a shorter span")

    def too_long(self) -> "FormatError":
        return FormatError(f"over the limit of {self.rows:,} rows; use a shorter span")


PRICE_LIMITS = Limits(size_mib=64, rows=400_000)


class FormatError(Exception):
    """Content that cannot be used. Whoever knows where it came from adds the name."""


class NoDataError(FormatError):
    """Well-formed, but with nothing in it. From an online source this means "not yet"."""


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Turn whatever is wrong with a file into one message that names it."""
    try:
        yield
    except FormatError as error:
        raise InputError(f"{file}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{file} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def quoted(text: str) -> str:
    """Text from a file, made fit for a message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def read_bytes(file: Path, limits: Limits) -> bytes:
    with file.open("rb") as stream:
        if file.stat().st_size > limits.size_bytes:
            raise limits.too_large()
        raw = stream.read(limits.size_bytes + 1)  # A pipe has no size.
    if len(raw) > limits.size_bytes:
        raise limits.too_large()
    return raw


def unpack(raw: bytes, limits: Limits) -> bytes | dict[str, bytes]:
    """The content of a plain, gzipped or zipped file; or the parts of a workbook, by name."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.size_bytes + 1)
            if len(raw) > limits.size_bytes:
                raise limits.too_large()
        return _unzip(raw, limits) if raw.startswith(ZIP_MAGIC) else raw
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise FormatError("the archive is damaged, cut short or encrypted; save it again") from None


def _unzip(raw: bytes, limits: Limits) -> bytes | dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        if len(members) > MAX_MEMBERS:
            raise FormatError(f"the archive is over the limit of {MAX_MEMBERS} members")
        if sum(member.file_size for member in members) > limits.size_bytes:
            raise limits.too_large()
        # Only these methods unpack in bounded steps, so that a false size does no harm.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise FormatError("the archive uses an unusual compression; unpack it first")
        parts = {member.filename: archive.open(member).read(member.file_size + 1) for member in members}
    if "xl/workbook.xml" in parts:
        return parts
    if len(parts) != 1:
        raise FormatError(
            "neither an xlsx workbook nor an archive of one file; save the table as xlsx or CSV"
        )
    return parts.popitem()[1]


def as_utf8(raw: bytes) -> bytes:
    """Text in any usual encoding, as UTF-8 with no byte-order mark."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError("an old or password-protected Excel file; save it as xlsx or CSV")
    encoding = _wide_encoding(raw)
    try:
        text = raw if raw.isascii() and not encoding else raw.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError:
        if encoding:
            raise FormatError(f"not valid {encoding.upper()}; save the file as UTF-8") from None
        # Digits and dates are the same in every code page, so a wrong guess can only garble a heading.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace").encode()
    text = text.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
    if b"\0" in text:
        raise FormatError("holds binary data; give a CSV, xlsx, JSON or XML file")
    return text


def _wide_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in raw[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None

"""From a file to bytes or text, within stated limits."""

import codecs
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from controller.errors import InputError

MIB = 1 << 20
MAX_DEPTH = 32
"""Of JSON and XML."""
MAX_MEMBERS = 1000
ZIP_MAGIC = b"PK\x03\x04"
GZIP_MAGIC = b"\x1f\x8b"
WORKBOOK_PART = "xl/workbook.xml"
CHUNK_BYTES = 1 << 18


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


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise FormatError("the archive is damaged, cut short or encrypted; save it again") from None


def unpack(raw: bytes, limits: Limits) -> bytes | dict[str, bytes]:
    """The content of a plain, gzipped or zipped file; or the parts of a workbook, which may be packed too."""
    with unpacking():
        if raw.startswith(GZIP_MAGIC):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.size_bytes + 1)
            if len(raw) > limits.size_bytes:
                raise limits.too_large()
        inner = _unzip(raw, limits) if raw.startswith(ZIP_MAGIC) else raw
        return _unzip(inner, limits) if isinstance(inner, bytes) and inner.startswith(ZIP_MAGIC) else inner


def members_of(archive: zipfile.ZipFile, limits: Limits) -> list[zipfile.ZipInfo]:
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if len(members) > MAX_MEMBERS:
        raise FormatError(f"the archive is over the limit of {MAX_MEMBERS} members")
    if sum(member.file_size for member in members) > limits.size_bytes:
        raise limits.too_large()
    # Only these methods unpack in bounded steps, so that a false size does no harm.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise FormatError("the archive uses an unusual compression; unpack it first")
    return members


def parts_of(archive: zipfile.ZipFile, limits: Limits) -> dict[str, bytes]:
    return {m.filename: archive.open(m).read(m.file_size + 1) for m in members_of(archive, limits)}


def _unzip(raw: bytes, limits: Limits) -> bytes | dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = parts_of(archive, limits)
    if WORKBOOK_PART in parts:
        return parts
    if len(parts) != 1:
        raise FormatError(
            "neither an xlsx workbook nor an archive of one file; save the table as xlsx or CSV"
        )
    return parts.popitem()[1]


def chunks_of(stream: IO[bytes] | gzip.GzipFile, limits: Limits) -> Iterator[bytes]:
    size = 0
    with unpacking():
        while chunk := stream.read(CHUNK_BYTES):
            size += len(chunk)
            if size > limits.size_bytes:
                raise limits.too_large()
            yield chunk


def decoded(chunks: Iterable[bytes]) -> Iterator[str]:
    """Text in any usual encoding, piece by piece, with plain newlines and no byte-order mark."""
    chunks = iter(chunks)
    first = next(chunks, b"")
    if first.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError("an old or password-protected Excel file; save it as xlsx or CSV")
    encoding = _wide_encoding(first)
    if not encoding and b"\0" in first[:512]:
        raise FormatError("holds binary data; give a CSV, xlsx, JSON or XML file")
    codec = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "cp1252-instead")
    decoder = io.IncrementalNewlineDecoder(codec, translate=True)
    try:
        for chunk in itertools.chain([first], chunks, [b""]):
            text = decoder.decode(chunk, final=not chunk)
            # A logger that loses power leaves zeros. They become a mark that no cell can be read with.
            yield re.sub("\0+", "\ufffd", text.replace("\ufeff", "").replace("\x1a", ""))
    except UnicodeError:
        raise FormatError(f"not valid {str(encoding).upper()}; save the file as UTF-8") from None


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Digits and dates are the same in every code page, so a wrong guess can only garble a heading."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cp1252-instead", _as_cp1252)


def as_utf8(raw: bytes) -> bytes:
    return "".join(decoded([raw])).encode()


def _wide_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in raw[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None

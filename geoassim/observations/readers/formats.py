"""Tell a file's kind by its content, and get at the text of one that has text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from geoassim.errors import InputError, listing
from geoassim.limits import LIMITS, within_limit

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FOREIGN = {
    b"GRIB": "a GRIB file",
    b"BUFR": "a BUFR file",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 2**24


def kind_of(path: Path) -> str:
    """One of netCDF, Excel, DART and text."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file of observations.")
    with _opened(path) as file:
        start = file.read(1024)
    if start.startswith((b"CDF", b"\x89HDF")) and b"\0" in start:
        return "netCDF"
    if start.startswith(b"\xd0\xcf\x11\xe0") or (
        start.startswith(b"PK") and "xl/workbook.xml" in _archive(path).namelist()
    ):
        return "Excel"
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise InputError(
                f"{path} is {kind}, from which observations are not read. Pass a DataFrame of them."
            )
    if b"obs_sequence" in start[:40]:
        if b"\0" in start:
            raise InputError(
                f"{path} is a binary obs_seq. Write it as ASCII, with DART's obs_sequence_tool."
            )
        return "DART"
    return "text"


def _opened(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _archive(path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is a damaged zip archive or Excel workbook.") from error
    within_limit(sum(entry.file_size for entry in archive.infolist()), "bytes of text", path)
    return archive


def _unpacked(path: Path) -> bytes:
    within_limit(path.stat().st_size, "bytes of text", path)
    with _opened(path) as file:
        start = file.read(6)
        if not start.startswith((*_COMPRESSED, b"PK\x03\x04")):
            return path.read_bytes()
    opener = next(
        (o for signature, o in _COMPRESSED.items() if start.startswith(signature)), _opened
    )
    if start.startswith(b"PK\x03\x04"):
        archive = _archive(path)
        names = [
            n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
        ]
        if len(names) != 1:
            raise InputError(
                f"{path} is a zip archive of {listing(names)}. Unpack it, and give the files."
            )
    pieces, size = [], 0
    try:
        with archive.open(names[0]) if start.startswith(b"PK\x03\x04") else opener(path) as file:
            while piece := file.read(_PIECE):
                pieces.append(piece)
                within_limit(size := size + len(piece), "bytes of text", path)
                if (
                    len(piece) > 4 * LIMITS["characters in a line"]
                    and b"\n" not in piece
                    and b"\r" not in piece
                ):
                    within_limit(len(piece), "characters in a line", path)
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(f"Cannot unpack {path}; is it cut off or damaged? ({error})") from error
    return b"".join(pieces)


def text_of(path: Path) -> str:
    """A file's text with plain line ends."""
    return io.StringIO(utf8_of(path)[0].decode(), newline=None).read()


def utf8_of(path: Path) -> tuple[bytes, str]:
    """A file's text in UTF-8, and its own encoding."""
    data = _unpacked(path)
    if data.isascii() and b"\0" not in data:
        return data.rstrip(b"\x1a"), "ascii"
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) / 3:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a").encode(), encoding
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252, or it is cut off.")

"""Tell a file's kind by its content, and get at the text of one that has text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from geoassim.errors import InputError, either, listing
from geoassim.grids.formats import is_bufr
from geoassim.limits import LIMITS, require_table, within_limit

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FOREIGN = {
    b"GRIB": "a GRIB file",
    b"%PDF": "a PDF document",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_START, _PIECE, _MOST_UNMEASURED = 2**14, 2**20, 2**27
_DELIMITERS = b",;\t|"


def kind_of(path: Path) -> str:
    """One of netCDF, Parquet, Excel, BUFR, DART and text."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file of observations.")
    with _opened(path) as file:
        start = file.read(1024)
    if start.startswith((b"CDF", b"\x89HDF")) and b"\0" in start:
        return "netCDF"
    if start.startswith(b"\x0e\x03\x13\x01"):
        return "HDF4"
    if start.startswith(b"PAR1") and b"\0" in start:
        return "Parquet"
    if start.startswith(b"\xd0\xcf\x11\xe0") or (
        start.startswith(b"PK") and "xl/workbook.xml" in _archive(path).namelist()
    ):
        return "Excel"
    if is_bufr(bytes_of(path, 1024) if start.startswith(tuple(_COMPRESSED)) else start):
        return "BUFR"
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            hint = either("Pass a DataFrame of them.", "Convert them to CSV or netCDF.")
            raise InputError(f"{path} is {kind}, from which observations are not read. {hint}")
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


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(f"Cannot unpack {path}; is it cut off or damaged? ({error})") from error


def _stream(path: Path) -> IO[bytes]:
    """A file's bytes, which are unpacked as they are read."""
    with _opened(path) as file:
        start = file.read(6)
    if not start.startswith(b"PK\x03\x04"):
        openers = (o for signature, o in _COMPRESSED.items() if start.startswith(signature))
        return next(openers, _opened)(path)
    with _archive(path) as archive:
        names = [
            n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
        ]
        if len(names) != 1:
            raise InputError(
                f"{path} is a zip archive of {listing(names)}. Unpack it, and give the files."
            )
        return archive.open(names[0])


def bytes_of(path: Path, count: int | None = None) -> bytes:
    """A binary file's bytes, or its first, unpacked."""
    pieces, size = [], 0
    with _unpacking(path), _stream(path) as file:
        if count is not None:
            return file.read(count)
        while piece := file.read(_PIECE):
            within_limit(size := size + len(piece), "bytes of text", path)
            pieces.append(piece)
    return b"".join(pieces)


def _unpacked(path: Path) -> bytes:
    """A file's bytes. A long one is measured first, so that one too large is never held."""
    within_limit(path.stat().st_size, "bytes of text", path)
    pieces, size, lines, delimiters = [], 0, 0, np.zeros(len(_DELIMITERS))
    with _unpacking(path), _stream(path) as file:
        while piece := file.read(_PIECE):
            within_limit(size := size + len(piece), "bytes of text", path)
            codes = np.frombuffer(piece, np.uint8)
            ends = np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r"))
            if not ends and len(piece) > 4 * LIMITS["characters in a line"]:
                within_limit(len(piece), "characters in a line", path)
            lines += int(ends)
            sample = piece[: len(piece) // 64 + 1]
            delimiters += [sample.count(code) * len(piece) / len(sample) for code in _DELIMITERS]
            require_table(lines, 1 + delimiters.max() / max(lines, 1), path, size)
            if size <= _MOST_UNMEASURED:
                pieces.append(piece)
    if size <= _MOST_UNMEASURED:
        return b"".join(pieces)
    pieces.clear()
    with _unpacking(path), _stream(path) as file:
        return file.read(size)


def measure_workbook(path: Path) -> None:
    """Refuse an .xlsx file that is too large, by its tags: parsing them takes 100 times longer."""
    rows = cells = 0
    with _archive(path) as archive, _unpacking(path):
        for name in filter(lambda name: name.endswith(".xml"), archive.namelist()):
            with archive.open(name) as file:
                while piece := file.read(_PIECE):
                    # A tag may have the prefix of a namespace.
                    rows += piece.count(b"<row") or piece.count(b":row ")
                    cells += piece.count(b"</c>") or piece.count(b":c>")
                    within_limit(rows, "rows in a workbook", path)
                    require_table(rows, cells / max(rows, 1), path, as_strings=True)


def start_of(path: Path) -> str:
    """The first lines of a file's text, with plain line ends, to recognise it by."""
    with _unpacking(path), _stream(path) as file:
        data = file.read(_START)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    return io.StringIO(data.decode(encoding, "replace"), newline=None).read()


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
    # In any other code page the digits are the same, and only names come out garbled.
    for encoding in encodings or ["utf-8", "cp1252", "cp850"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a").encode(), encoding
    if data[4:44].replace(b" ", b"") in (b"AVERAGE", b"AIRQUALITY", b"INSTANT", b"EMISSIONS"):
        raise InputError(
            f"{path} is in CAMx's binary format. Have CAMx write netCDF, or convert it."
        )
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252, or it is cut off.")

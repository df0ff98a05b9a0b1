"""The checksums of a store's files, which are checked before the netCDF library sees a file."""

import hashlib
import mmap
import os
import re
from collections.abc import Iterable
from pathlib import Path

from geoassim.errors import InputError
from geoassim.files import written_whole

_LINE = re.compile(rb"[0-9a-f]{64}  \w+\.nc\n")


def checksum(path: Path) -> str:
    """Empty for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def has_zeroed_heap(path: Path) -> bool:
    """Whether a global heap of an HDF5 file has an object of zeros, on which HDF5 never ends.

    A heap has no checksum of its own, so this guards files that have none either.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = -1
        while (start := data.find(b"GCOL\1\0\0\0", start + 1)) >= 0:
            # The heap and each object have a header of 16 bytes that ends with the size.
            at, end = start + 16, start + int.from_bytes(data[start + 8 : start + 16], "little")
            while at + 16 <= min(end, len(data)):
                size = int.from_bytes(data[at + 8 : at + 16], "little")
                # Object 0 is the free space, whose size counts its header.
                if not (step := 16 + -(-size // 8) * 8 if any(data[at : at + 2]) else size):
                    return True
                at += step
    return False


class Checksums:
    """A list that only grows. A file is listed before it gets its name, so a kill does no harm."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "checksums.txt"
        try:
            lines = self.path.read_bytes().splitlines(keepends=True)
        except OSError:
            lines = []
        # Release 1.0.0 wrote none, and a damaged list is as good as none.
        self.is_whole = bool(lines) and all(map(_LINE.fullmatch, lines))
        self.lines = set(lines)

    def has(self, name: str, value: str) -> bool:
        return _line(name, value) in self.lines

    def add(self, name: str, value: str) -> None:
        with self.path.open("ab") as file:
            file.write(line := _line(name, value))
            file.flush()
            os.fsync(file.fileno())
        self.lines.add(line)

    def start(self, paths: Iterable[Path]) -> None:
        """Begin a new list, with files that are known to be sound."""
        self.lines, self.is_whole = {_line(path.name, checksum(path)) for path in paths}, True
        try:
            with written_whole(self.path) as scratch:
                scratch.write_bytes(b"".join(sorted(self.lines)))
        except InputError:
            # A finished store opens on a read-only disk too.
            if os.access(self.path.parent, os.W_OK):
                raise


def _line(name: str, value: str) -> bytes:
    return f"{value}  {name}\n".encode()

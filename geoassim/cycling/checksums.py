"""The checksums of a store's files, which are checked before the netCDF library sees a file."""

import hashlib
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

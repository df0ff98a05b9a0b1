"""Checks on paths, and writing that leaves a whole file or none."""

import glob
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from geoassim.errors import InputError, listing

PathLike = str | os.PathLike[str]
BUNDLED = Path(__file__).parent / "data"


def existing(path: PathLike) -> Path:
    """Return the path of an input, which must exist and hold something."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    found = Path(path).expanduser()
    if not found.exists():
        raise InputError(f"{found} does not exist.")
    if found.is_file() and found.stat().st_size == 0:
        raise InputError(f"{found} is empty.")
    return found


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return the path of an output, which must be writable and none of the inputs."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder or a device; give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.exists() and any(Path(one).exists() and target.samefile(one) for one in inputs):
        raise InputError(f"{target} is one of the inputs; choose another name for the output.")
    return target


@contextmanager
def written_whole(
    path: PathLike, inputs: Iterable[PathLike] = (), suffix: str = ""
) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block finishes."""
    target = check_output(path, inputs).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except (OSError, RuntimeError) as error:
        # The netCDF library reports a full disk as a RuntimeError.
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write {path}: {cause}. Check that the folder is writable and has room."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


def expanded(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """The inputs that a path, a pattern or a list of those names."""
    paths = []
    for one in given if isinstance(given, list | tuple) else [given]:
        is_pattern = isinstance(one, str | os.PathLike) and not Path(one).exists()
        matches = sorted(glob.glob(str(one)), key=_naturally) if is_pattern else []  # noqa: PTH207
        paths += [existing(path) for path in matches or [one]]  # type: ignore[list-item]
    if not paths:
        raise InputError("No file was given to open.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"A file is given twice among the inputs: {listing(paths)}.")
    return paths


def _naturally(name: str) -> list[tuple[int, str]]:
    """A key that puts m_2 before m_10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]

"""Checks on paths, and writing that leaves a whole file or none."""

import glob
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), as_folder: bool = False) -> Path:
    """Return the path of an output, which must be writable and none of the inputs."""
    target = Path(path).expanduser()
    if target.exists() and not (target.is_file() or (as_folder and target.is_dir())):
        raise InputError(f"{target} is a folder or a device; give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    for one in map(Path, inputs if target.exists() else ()):
        if one.exists() and target.samefile(one):
            raise InputError(f"{target} is one of the inputs; choose another name for the output.")
        if target.resolve() in one.resolve().parents:
            raise InputError(f"{target} holds {one}; choose another name for the output.")
    return target


@contextmanager
def written_whole(
    path: PathLike, inputs: Iterable[PathLike] = (), suffix: str = "", as_folder: bool = False
) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block finishes."""
    target = check_output(path, inputs, as_folder).resolve()
    with writing(path), scratch_beside(target, suffix) as scratch:
        yield scratch
        put_in_place(scratch, target)


def own_names(files: Sequence[Path]) -> list[Path]:
    """The names of copies: the files' own, below the folders that tell them apart if need be."""
    if len({path.name.casefold() for path in files}) == len(files):
        return [Path(path.name) for path in files]
    whole = [path.parent.resolve() / path.name if ".." in path.parts else path for path in files]
    whole = [path.absolute() for path in whole]
    return [path.relative_to(os.path.commonpath(whole)) for path in whole]


def check_folder(folder: PathLike, names: Sequence[Path], inputs: Iterable[PathLike]) -> list[Path]:
    """Return the paths of outputs in a folder, which may be new. None may be an input."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Expected the path of a folder, not a {type(folder).__name__}.")
    root = Path(folder).expanduser()
    if not root.parent.is_dir():
        raise InputError(f"Cannot write {root}: the folder {root.parent} does not exist.")
    taken = {_identity(path): path for one in inputs if (path := Path(one).expanduser()).exists()}
    for name in names:
        for parent in (root / one for one in name.parents):
            if os.path.lexists(parent) and not parent.is_dir():
                raise InputError(f"{parent} is not a folder; choose another folder to write to.")
        if (target := root / name).exists():
            if (same := taken.get(_identity(target))) is not None:
                raise InputError(
                    f"{target} is the input {same}, which is never overwritten; choose another "
                    "folder to write to."
                )
            check_output(target)
    if len({(root / name).parent.resolve() / name.name for name in names}) < len(names):
        raise InputError(f"Links in {root} give two outputs one name; choose another folder.")
    return [root / name for name in names]


def _identity(path: Path) -> tuple[int, int]:
    return path.stat().st_dev, path.stat().st_ino


@contextmanager
def written_together(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, all of whose files go into `folder` only if the block finishes."""
    root = Path(folder).expanduser().resolve()
    with writing(folder), scratch_beside(root / "files" if root.exists() else root) as scratch:
        (new := scratch / "new").mkdir(parents=True)
        yield new
        if not root.exists():
            put_in_place(new, root)
            return
        _flush(new)
        with ExitStack() as undoing:
            for number, path in enumerate(sorted(new.rglob("*"))):
                target = root / path.relative_to(new)
                if path.is_file():
                    if os.path.lexists(target):
                        undoing.callback(target.replace(scratch / str(number)).replace, target)
                    undoing.callback(path.replace(target).unlink)
                elif not target.exists():
                    target.mkdir()
                    undoing.callback(target.rmdir)
            undoing.pop_all()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Say in one message why a write has failed."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # The netCDF library reports a full disk as a RuntimeError.
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write {path}: {cause}. Check that the folder is writable and has room."
        ) from error


def _flush(scratch: Path) -> None:
    for path in filter(Path.is_file, (scratch, *scratch.rglob("*"))):
        with path.open("r+b") as written:
            os.fsync(written.fileno())


def put_in_place(scratch: Path, target: Path) -> None:
    """Give a file or a folder its name, once it is on the disk."""
    _flush(scratch)
    if not (scratch.is_dir() and target.exists()):
        scratch.replace(target)
        return
    # No system call replaces a folder, so the old one goes aside, to be cleared as scratch.
    old = target.replace(scratch.with_name(f"{scratch.name}.old"))
    try:
        scratch.replace(target)
    except BaseException:
        old.replace(target)
        raise


@contextmanager
def scratch_beside(target: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden path, and clear it afterwards. Clear what killed writers of `target` left.

    The name tells the target, and a lock beside it whether its writer lives.
    """
    prefix = f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    for stale in target.parent.glob(f"{prefix}-*.lock"):
        with suppress(BusyError), locked(stale) as is_ours:
            if is_ours:
                _clear(stale)
    lock = target.with_name(f"{prefix}-{uuid.uuid4().hex[:12]}.lock")
    with locked(lock, wait=True):
        try:
            yield lock.with_suffix(f".partial{suffix}")
        finally:
            _clear(lock)


def _clear(lock: Path) -> None:
    for path in (*lock.parent.glob(f"{lock.stem}.partial*"), lock):
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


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


class BusyError(Exception):
    """Another process or thread holds the lock."""


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[bool]:
    """Hold the lock of a file. Yield False where there are no locks, as on a read-only disk."""
    import filelock

    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except filelock.Timeout:
        raise BusyError from None
    except (OSError, NotImplementedError):
        pass
    try:
        yield lock.is_locked
    finally:
        lock.release()

"""The words of an external model's command, and the files that they name."""

import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from geoassim.errors import InputError, either

_PLACEHOLDER = re.compile(r"\{(input|output|member|start|end)\}")
# Other files that a command names, such as a log, may change while the model stays the same.
_CODE = r".*\.(py|sh|bash|csh|ksh|pl|r|jl|m|ncl|nml|ya?ml|toml|ini|cfg|conf)|namelist.*"


def checked_words(command: Any) -> tuple[str, ...]:
    example = either('["./run_model", "{input}", "{output}"]', '"./run_model {input} {output}"')
    if not isinstance(command, list | tuple) or not all(
        isinstance(word, str | os.PathLike | int | float) for word in command
    ):
        raise InputError(f"command must be a list of words, as {example}, not {command!r:.80}.")
    words = tuple(os.fspath(w) if isinstance(w, os.PathLike) else str(w) for w in command)
    for needed in ("{input}", "{output}"):
        if not any(needed in word for word in words):
            raise InputError(f"The model's command lacks {needed}. Write it as {example}.")
    return words


def time_as_word(time: Any) -> str:
    """ISO 8601 with seconds, or the plain number."""
    if isinstance(time, np.datetime64):
        is_whole = time == time.astype("M8[s]")
        return str(np.datetime_as_string(time, "s" if is_whole else "us"))
    return time.isoformat() if hasattr(time, "isoformat") else str(time)


def filled(words: Sequence[str], values: Mapping[str, str], home: Path) -> list[str]:
    """The words for a program that runs in another folder than `home`, where they were written."""

    def fill(word: str) -> str:
        is_a_name = os.path.lexists(home / word)
        return word if is_a_name else _PLACEHOLDER.sub(lambda m: values.get(m[1], m[0]), word)

    program, *others = map(fill, words)
    is_on_path = not os.path.dirname(program) and shutil.which(program)  # noqa: PTH120
    found = [program if is_on_path else _anchored(program, home)]
    for word in others:
        name, _, value = word.partition("=")
        is_option = value and re.fullmatch(r"[\w.-]+", name) and not os.path.lexists(home / word)
        found.append(f"{name}={_anchored(value, home)}" if is_option else _anchored(word, home))
    return found


def _anchored(word: str, home: Path) -> str:
    """A file's absolute path, also of a new one in a folder that exists. Other words stay."""
    word = os.path.expanduser(word) if word.startswith("~/") else word  # noqa: PTH111
    # These functions, unlike pathlib's, take any text, and keep a slash at its end.
    whole, parent = os.path.join(home, word), os.path.dirname(word)  # noqa: PTH118, PTH120
    is_path = word in (".", "..") or (parent and os.path.isdir(home / parent))  # noqa: PTH112
    return whole if is_path or os.path.isfile(whole) else word  # noqa: PTH113


def link_named(words: Sequence[str], home: Path, folder: Path) -> None:
    """Link what a bare word may mean: a folder, or a module for `python -m`.

    The word itself must stay, since it may as well be the `run` of `docker run`.
    """
    for word in words[1:]:
        if re.fullmatch(r"\w[\w. -]*", word := word.rpartition("=")[2]):
            for name in {word, word.partition(".")[0], f"{word}.py"}:
                with suppress(OSError):
                    if (home / name).is_dir() or (name != word and (home / name).is_file()):
                        (folder / name).symlink_to(home / name)


def named_files(words: Sequence[str]) -> list[Path]:
    """The files among words that `filled` returned."""
    texts = (text for word in words for text in (word, word.partition("=")[2]))
    return [Path(t) for t in texts if os.path.isabs(t) and os.path.isfile(t)]  # noqa: PTH113, PTH117


def code_of(words: Sequence[str], home: Path) -> list[str]:
    """Digests of the programs, scripts and settings that a command names."""
    digests = []
    for path in named_files(filled(words, {}, home)):
        if os.access(path, os.X_OK) or re.fullmatch(_CODE, path.name.lower()):
            with suppress(OSError), path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests

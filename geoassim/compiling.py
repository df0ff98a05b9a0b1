"""Compile a kernel once for each installation, also if processes start together."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk where some folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(cache=True, **OPTIONS, **options)(function)
        except RuntimeError:
            return numba.njit(**OPTIONS, **options)(function)
        # Unlocked, two processes could store different signatures under one file name.
        compiled.compile = _alone(Path(compiled.stats.cache_path) / f"{function.__name__}.lock")(
            compiled.compile
        )
        return compiled

    return decorate


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield

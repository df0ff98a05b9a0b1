"""Compile a kernel once for each installation, also if processes start together."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

from geoassim.progress import step

OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk where some folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(cache=True, **OPTIONS, **options)(function)
        except RuntimeError:
            compiled = numba.njit(**OPTIONS, **options)(function)
            compiled.compile = step("Compiling", is_rare=True)(compiled.compile)
            return compiled
        # Unlocked, two processes could store different signatures under one file name.
        lock = Path(compiled.stats.cache_path) / f"{function.__name__}.lock"
        compiled.compile = _alone(lock)(compiled.compile)
        return compiled

    return decorate


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(step("Compiling, once for this installation", is_rare=True))
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield

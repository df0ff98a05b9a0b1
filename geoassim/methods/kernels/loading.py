"""Run the LETKF's kernels, which lean on numba's internals, and so may fail in any way."""

import importlib
from typing import Any

import numpy as np

from geoassim.errors import warn

# Why a kernel failed in this process, if one did. Compiling it again would only cost time.
_failures: list[str] = []


def ran(module: str, function: str, *arguments: Any) -> bool:
    """Whether a function of a module here could be run. If not, numpy must do its work."""
    if not _failures:
        try:
            getattr(importlib.import_module(f"{__package__}.{module}"), function)(*arguments)
            return True
        except MemoryError:
            raise
        except Exception as error:
            _failures.append(f"{type(error).__name__}: {str(error).strip():.200}".splitlines()[0])
    warn(
        f"The LETKF's compiled kernel does not work here ({_failures[0]}). numpy gives the same "
        "result, but many times more slowly. Try another version of numba."
    )
    return False


def as_input(block: np.ndarray) -> np.ndarray:
    """One array type for the kernels, or they would be compiled anew for each."""
    block = np.ascontiguousarray(block).view()
    block.flags.writeable = False
    return block

"""How a record of settings prints."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


class Settings:
    """A dataclass that prints on one line: without what is unset, and with arrays by shape."""

    def __init_subclass__(cls) -> None:
        # `dataclass` leaves a class's own method alone, but would replace an inherited one.
        cls.__repr__ = Settings.__repr__  # type: ignore[method-assign]

    def __repr__(self: Any) -> str:
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        parts = [f"{name}={shown(value)}" for name, value in values.items() if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


def shown(value: Any) -> str:
    if isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, np.ndarray) or (isinstance(value, list) and len(value) > 8):
        return f"<{' × '.join(map(str, np.shape(value)))} array>"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {shown(one)}' for key, one in value.items())}}}"
    if isinstance(value, float | np.number):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or repr(value)

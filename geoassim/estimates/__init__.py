"""The two steps of assimilation, analysis and forecast, for each form that an estimate takes."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from geoassim.errors import InputError, either
from geoassim.estimates.base import Stepper
from geoassim.estimates.ensemble import EnsembleStepper
from geoassim.estimates.square_root import ExactStepper
from geoassim.estimates.static import StaticStepper
from geoassim.grids.axes import find_member
from geoassim.grids.blocks import is_lazy, worker_bytes
from geoassim.grids.grid import POSITION_BYTES
from geoassim.grids.layout import Layout, State
from geoassim.limits import require
from geoassim.methods.base import EnsembleMethod, ExactMethod, Method
from geoassim.methods.slots import SUMMARIES


def stepper_for(background: State, method: Method) -> Stepper:
    if not isinstance(method, Method):
        raise InputError(f"method must be such as OI(covariance) or LETKF(taper), not {method!r}.")
    layout = Layout(background, _parameters(background, method))
    name = type(method).__name__
    _check_fits(layout)
    if isinstance(method, EnsembleMethod):
        if layout.members < 2:
            has = "no member dimension" if layout.member_dim is None else "only one member"
            hint = either("Draw members with covariance.sample, or use OI.", "Use --method oi.")
            raise InputError(
                f"{name} needs an ensemble of at least 2 members, and the background has {has}. "
                f"{hint}"
            )
        return EnsembleStepper(layout, method)
    if layout.members > 1:
        hint = either(f"LETKF, or pass background.mean({layout.member_dim!r})", "--method letkf")
        raise InputError(
            f"{name} takes one field, but the background has {layout.members} members. Use {hint}."
        )
    return (
        ExactStepper(layout, method)
        if isinstance(method, ExactMethod)
        else StaticStepper(layout, method)
    )


def _parameters(state: State, method: Method) -> list[str]:
    """The global scalars to estimate: those that have members, or that the covariance names."""
    if not isinstance(state, xr.Dataset):
        return []
    if isinstance(method, EnsembleMethod):
        dims = (find_member(state),)
        return [
            str(n) for n, v in state.data_vars.items() if v.dims == dims and v.dtype.kind == "f"
        ]
    named = (
        method.covariance
        if isinstance(method, ExactMethod) and isinstance(method.covariance, Mapping)
        else {}
    )
    return [name for name in named if name in state.data_vars and not state[name].dims]


def _check_fits(layout: Layout) -> None:
    """The background, the analysis and a copy of it must fit: whole, or else a block of columns."""
    fields = layout.fields.values()
    if not is_lazy(layout.template):
        values = sum(
            f.grid.lat.size * f.time_count * f.level_count * f.dtype.itemsize for f in fields
        )
        points = sum(stack.grid.lat.size for stack in layout.stacks)
        hint = either(
            "Give the background in chunks, with open_state or .chunk(), or on a coarser grid.",
            "Take a larger --step, or a coarser --background.",
        )
        needed = values * (2 * layout.members + 2 * SUMMARIES) + points * POSITION_BYTES
        require(needed, "This analysis", hint, held=values * layout.members)
        return
    largest = max(
        array.itemsize
        * array.shape[0]
        * (array.shape[1] + SUMMARIES)
        * np.prod(array.chunksize[2:], dtype=float)
        if is_lazy(array)
        else 0
        for array in layout.columns(layout.template)
    )
    hint = either(
        "Take smaller chunks along latitude and longitude (chunks=), or allow more memory.",
        "Raise --memory-limit, or take a coarser grid.",
    )
    require(3 * largest, "One chunk of columns", hint, worker_bytes())

"""An analysis with every setting that was not given taken from the data."""

import dataclasses
import warnings
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from geoassim.analysis import analyze
from geoassim.checks import BackgroundCheck, Check, NeighbourCheck
from geoassim.covariance.cutoff import best_cutoff, uncrowded_cutoff
from geoassim.covariance.fitting import CovarianceFit, fit_covariance
from geoassim.covariance.models import Exponential
from geoassim.covariance.taper import GaspariCohn
from geoassim.diagnostics.validation import validated
from geoassim.errors import GeoassimWarning, InputError, listing
from geoassim.filters.exact import EKF, KF, UKF
from geoassim.filters.letkf import LETKF
from geoassim.filters.method import Method
from geoassim.filters.oi import OI
from geoassim.filters.serial import EnKF, EnSRF
from geoassim.filters.var3d import Var3D
from geoassim.grids.chunks import KEPT_BYTES
from geoassim.grids.grid import make_grid
from geoassim.grids.layout import Layout, State
from geoassim.grids.sphere import longitude_span
from geoassim.labelling import sources_of
from geoassim.observations.flags import Flag
from geoassim.observations.network import Network, own_flags
from geoassim.observations.placing import refuse_many_times
from geoassim.observations.table import Table, groups
from geoassim.result import Analysis
from geoassim.units import Distance, conversion, of_difference

ENSEMBLE_METHODS = {"letkf": LETKF, "ensrf": EnSRF, "enkf": EnKF}
FIELD_METHODS = {"oi": OI, "var3d": Var3D, "kf": KF, "ekf": EKF, "ukf": UKF}
EXACT_METHODS = ("kf", "ekf", "ukf")
METHODS = (*FIELD_METHODS, *ENSEMBLE_METHODS)
_DRAWN_MEMBERS = 100
_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0)
_MOST_STEPS_ACROSS = 200


@dataclass(frozen=True)
class Choices:
    """What the user chose; None leaves it to the data."""

    method: str | None = None
    cutoff: Distance | None = None
    inflation: float | None = None
    step: float | None = None
    std: float | None = None
    length: Distance | None = None
    check: bool = True

    @property
    def checks(self) -> tuple[Check, ...]:
        return (NeighbourCheck(), BackgroundCheck()) if self.check else ()


@dataclass
class Setup:
    """The inputs of `analyze`, and a line for each thing that was chosen or fitted."""

    background: State
    obs: xr.Dataset
    method: Method
    notes: list[tuple[str, str]] = field(default_factory=list)


def analyze_automatically(
    obs: xr.Dataset, background: State | None, choices: Choices
) -> tuple[Analysis, list[tuple[str, str]]]:
    """The analysis, and what was chosen for it as (topic, text)."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeoassimWarning)
        setup = set_up(obs, background, choices)
        result = analyze(setup.background, setup.obs, setup.method, checks=choices.checks)
        # The flags of a state too large to hold would cost a whole further analysis.
        is_fitted = (
            choices.check
            and setup.background.nbytes <= KEPT_BYTES
            and any(topic == "Fit" for topic, _ in setup.notes)
        )
        rejected = (
            result.observations["qc"].values >= Flag.BACKGROUND_CHECK
            if is_fitted
            else np.zeros(1, bool)
        )
    if 0 < rejected.mean() < 0.5:
        # Gross errors have widened the first fit, so it is made again without them.
        setup = set_up(obs.assign(value=obs["value"].where(~rejected)), background, choices)
        result = analyze(
            setup.background,
            setup.obs.assign(value=obs["value"]),
            setup.method,
            checks=choices.checks,
        )
    else:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
    sources = sources_of(obs, *([] if background is None else [background]))
    return dataclasses.replace(result, sources=sources), setup.notes


def validate_automatically(
    obs: xr.Dataset, background: State | None, choices: Choices, folds: int
) -> xr.Dataset:
    """Cross-validation in which each fold makes its own choices, from its training rows alone."""
    background = None if background is None else background.compute()
    table, method = Table.of(obs), (choices.method or "oi").lower()
    usable, grid = own_flags(table) == Flag.USED, None
    if background is None and usable.any():
        # The grid must hold the withheld stations too. OI's predictions do not depend on its step.
        across = 10 if method in ("oi", "var3d") else 60
        grid = grid_around(table.lat[usable], table.lon[usable], choices.step, across)

    def prepare(rows: xr.Dataset) -> tuple[State, xr.Dataset, Method]:
        setup = set_up(rows, background, choices, grid)
        return setup.background, setup.obs, setup.method

    return validated(obs, prepare, folds, None, choices.checks)


def set_up(
    obs: xr.Dataset, background: State | None, choices: Choices, grid: xr.DataArray | None = None
) -> Setup:
    layout = None if background is None else Layout(background)
    has_members = layout is not None and layout.members > 1
    method = (choices.method or ("letkf" if has_members else "oi")).lower()
    refuse_idle_choices(choices, method, background is not None, has_members)
    notes: list[tuple[str, str]] = []
    if layout is not None and has_members and method in ENSEMBLE_METHODS:
        obs, _ = fitted(obs, layout.template, choices, notes, errors_only=True)
        return Setup(
            layout.template, obs, ensemble_method(method, layout, obs, choices, notes), notes
        )
    if layout is not None and has_members:
        background = layout.template.mean([layout.member_dim], skipna=False, keep_attrs=True)
        notes.append(("Background", f"the mean of {layout.members} members"))
    if background is None:
        _check_one_map(Table.of(obs))
    obs, fits = fitted(obs, background, choices, notes)
    first_guess = (
        _constant_fields(obs, fits, choices.step, method, grid)
        if background is None
        else background
    )
    if isinstance(first_guess, xr.Dataset):
        first_guess = _observed_part(first_guess, list(fits), notes)
    covariances = {name: fit.covariance for name, fit in fits.items()}
    if method in FIELD_METHODS:
        covariance = covariances if len(fits) > 1 else next(iter(covariances.values()))
        unknown_mean = {"estimate_mean": background is None} if method == "oi" else {}
        return Setup(first_guess, obs, FIELD_METHODS[method](covariance, **unknown_mean), notes)
    ensemble = drawn_around(first_guess, fits)
    notes.append(("Ensemble", f"{_DRAWN_MEMBERS} members drawn from that covariance"))
    return Setup(
        ensemble, obs, ensemble_method(method, Layout(ensemble), obs, choices, notes), notes
    )


def refuse_idle_choices(choices: Choices, method: str, gridded: bool, has_members: bool) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {choices.method!r}; there are {listing(METHODS)}.")
    if method in FIELD_METHODS and (choices.cutoff is not None or choices.inflation is not None):
        raise InputError("--cutoff and --inflation belong to an ensemble: add --method letkf.")
    if gridded and choices.step is not None:
        raise InputError("--step makes a grid, but the background has its own.")
    if (choices.std is None) != (choices.length is None):
        raise InputError("Give both --std and --length, or neither to have them fitted.")
    if choices.std is not None and has_members and method in ENSEMBLE_METHODS:
        raise InputError("--std and --length are of no use: the ensemble has its own covariance.")


def _check_one_map(table: Table) -> None:
    usable = own_flags(table) == Flag.USED
    if not usable.any():
        raise InputError("No observation has both a value and a possible position.")
    if table.time is not None:
        refuse_many_times(table.time[usable])


def fitted(
    obs: xr.Dataset,
    background: State | None,
    choices: Choices,
    notes: list[tuple[str, str]],
    errors_only: bool = False,
) -> tuple[xr.Dataset, dict[str, CovarianceFit]]:
    """Observations with an error in every row, and a fit for each field that they observe."""
    table = Table.of(obs)
    network = None if background is None else Network(Layout(background), table, {})
    error, fits = table.error.copy(), {}
    if choices.std is not None and len(quantities := np.unique(table.quantity)) > 1:
        raise InputError(f"One --std cannot serve {listing(quantities)}. Choose a --variable.")
    for quantity, rows in groups(table.quantity):
        name = (quantity or "value") if network is None else network.field[rows[0]]
        units = str((table.units if network is None else network.units)[rows[0]])
        lacks_error = bool(np.isnan(error[rows]).all())
        if errors_only and not lacks_error:
            continue
        if choices.std is not None and choices.length is not None:
            if lacks_error:
                raise InputError("With --std and --length, give the observations' --error too.")
            values = table.value[rows][own_flags(table)[rows] == Flag.USED]
            mean = float(values.mean()) if background is None else 0.0
            std = choices.std * (1 if network is None else float(network.scale[rows[0]]))
            fits[name] = CovarianceFit(Exponential(std, choices.length), np.nan, mean, 0)
            continue
        own = background[name] if isinstance(background, xr.Dataset) else background
        try:
            fit = fits[name] = fit_covariance(obs.isel(obs=rows), own, fit_error=lacks_error)
        except InputError as problem:
            if len(rows) == len(table):
                raise
            raise InputError(f"{quantity}: {problem} Or choose another --variable.") from problem
        if lacks_error:
            for given, part in groups(table.error_units[rows]):
                change = conversion(of_difference(units), of_difference(given), quantity)
                error[rows[part]] = fit.error * change.scale
        notes += _describe(fit, name, units, background is None, not errors_only, lacks_error)
    return obs.assign(error=obs["error"].copy(data=error)), fits


def _describe(
    fit: CovarianceFit, name: str, units: str, mean: bool, covariance: bool, error: bool
) -> list[tuple[str, str]]:
    def amount(value: float) -> str:
        return f"{value:.4g} {units}".strip()

    model = fit.covariance
    spread = f"exponential, std {amount(float(model.std))}, length {model.length_km:,.0f} km"
    likelihood = "restricted likelihood" if mean else "likelihood"
    return [
        ("Fit", f"{name}, to {fit.count:,} values by {likelihood}"),
        *[("  mean", amount(fit.mean))] * mean,
        *[("  covariance", spread)] * covariance,
        ("  observation error", amount(fit.error) + " (given)" * (not error)),
    ]


def grid_around(
    lat: np.ndarray, lon: np.ndarray, step: float | None, across: int = _MOST_STEPS_ACROSS
) -> xr.DataArray:
    """A grid with round coordinates that holds the positions with a margin."""
    west, east = longitude_span(lon)
    width = max(east - west, np.ptp(lat), 0.1)
    margin = 0.04 * width
    if step is None:
        step = next(
            (s for s in _STEPS if (width + 2 * margin) / s <= across * (1 + (width > 180))),
            _STEPS[-1],
        )
    make_grid(lat=(0, 0), lon=(0, 0), step=step)  # refuses a wrong step
    low = step * np.floor((np.array([lat.min(), west]) - margin) / step)
    high = step * np.ceil((np.array([lat.max(), east]) + margin) / step)
    south, north = max(low[0], -90), min(high[0], 90)
    if high[1] - low[1] < 300:
        return make_grid(lat=(south, north), lon=(low[1], high[1]), step=step)
    # Stations all round the world enclose a pole.
    return make_grid(lat=(-90 if south < 0 else south, 90 if north > 0 else north), step=step)


def _constant_fields(
    obs: xr.Dataset,
    fits: dict[str, CovarianceFit],
    step: float | None,
    method: str,
    grid: xr.DataArray | None,
) -> State:
    table = Table.of(obs)
    usable = own_flags(table) == Flag.USED
    if grid is None:
        grid = grid_around(
            table.lat[usable],
            table.lon[usable],
            step,
            60 if method in EXACT_METHODS else _MOST_STEPS_ACROSS,
        )
    if table.time is not None and table.time.dtype.kind == "M":
        times = np.unique(table.time[usable & ~np.isnat(table.time)])
        if len(times):
            grid = grid.assign_coords(time=times[0] + (times[-1] - times[0]) / 2)
    fields = {name: (grid + fit.mean).rename(name) for name, fit in fits.items()}
    return xr.Dataset(fields) if len(fields) > 1 else next(iter(fields.values()))


def _observed_part(state: xr.Dataset, names: list[str], notes: list[tuple[str, str]]) -> xr.Dataset:
    if unobserved := [name for name in Layout(state).fields if name not in names]:
        notes.append(("Left out", f"{listing(unobserved)}, which only an ensemble could correct"))
    return state.drop_vars(unobserved)


def drawn_around(state: State, fits: dict[str, CovarianceFit]) -> State:
    def members(seed: int, mean: xr.DataArray, fit: CovarianceFit) -> xr.DataArray:
        drawn = fit.covariance.sample(mean, _DRAWN_MEMBERS, seed)
        return (drawn - drawn.mean("member") + mean).assign_attrs(mean.attrs).rename(mean.name)  # type: ignore[return-value,arg-type]

    if isinstance(state, xr.DataArray):
        return members(0, state, *fits.values())
    drawn = {name: members(seed, state[name], fits[name]) for seed, name in enumerate(fits)}
    return xr.Dataset(drawn, attrs=state.attrs)


def ensemble_method(
    name: str, layout: Layout, obs: xr.Dataset, choices: Choices, notes: list[tuple[str, str]]
) -> Method:
    cutoff = choices.cutoff
    if cutoff is None:
        network = Network(layout, Table.of(obs), {})
        fields = [layout.fields[field] for field in dict.fromkeys(network.field)]
        shortest = min(best_cutoff(layout, field) for field in fields)
        roomy = uncrowded_cutoff(
            network.position[network.qc == Flag.USED], layout.members, shortest
        )
        cutoff = f"{float(f'{max(roomy, 3 * fields[0].grid.spacing):.2g}'):g} km"
        notes.append(("Cutoff", f"{cutoff}, from the ensemble's correlations and size"))
    seed = {"seed": 0} if name == "enkf" else {}
    return ENSEMBLE_METHODS[name](GaspariCohn(cutoff), choices.inflation, **seed)

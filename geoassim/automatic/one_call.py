"""`auto_analyze`: the command `geoassim analyze`, for Python."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.automatic.daily import on_the_backgrounds_days, warn_of_hours
from geoassim.automatic.inputs import chosen, renamed, without_suspects
from geoassim.automatic.single import analyze_automatically
from geoassim.covariance.covariates import check_covariates
from geoassim.errors import InputError, MixtureWarning, listing, one_of, warn
from geoassim.files import PathLike
from geoassim.grids.layout import Layout, State, gridded_fields
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import Time
from geoassim.observations.flags import Flag
from geoassim.observations.readers import meant_by, read_observations, with_errors
from geoassim.observations.table import Table
from geoassim.operators.pairing import field_named
from geoassim.result import Analysis


def auto_analyze(
    obs: xr.Dataset | PathLike | Sequence[PathLike],
    background: State | None = None,
    grid: xr.DataArray | None = None,
    covariates: Mapping[str, xr.DataArray] | None = None,
    time: Time | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    field: str | Mapping[str, str] | None = None,
    level: float | str | None = None,
    error: float | Mapping[str, float] | None = None,
    method: str | None = None,
    std: float | str | Mapping[str, float | str] | None = None,
    length: str | float | None = None,
    family: str | None = None,
    trend: str | None = None,
    slope: bool | None = None,
    transform: str | None = None,
    anisotropy: bool | tuple[float, float] | None = None,
    local_variance: bool | None = None,
    representativeness: float | str | None = None,
    cutoff: str | float | None = None,
    tolerance: float | None = None,
    vertical: str | None = None,
    inflation: float | str | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    robust: bool = False,
    checks: bool = True,
    keep_suspects: bool = False,
    step: float | None = None,
) -> Analysis:
    """Analyse observations with settings that are fitted to them, as `geoassim analyze` does.

    It fits the covariance and the observation error by likelihood. For one quantity at stations it
    also tries a slope on the background, a transform, anisotropy and a local variance, and takes
    each only where the stations bear it out. A setting that is None is left to the data.

    Parameters
    ----------
    obs : Dataset, str, Path or a sequence of paths
        The observations, as from `read_observations`, or their files. Give all their times, also
        to analyse one, since the others steady the fit.
    background : DataArray or Dataset, optional
        A model's field, series or ensemble to correct.
    grid : DataArray, optional
        Without a background, the grid of the map, as from `make_grid`; NaN masks a point. By
        default it is that of the first covariate, or one that holds the stations.
    covariates : dict of str to DataArray, optional
        Fields that explain part of the quantity, such as {"elev": terrain}. At an observation each
        is the table's column of that name, if there is one, and otherwise the field interpolated.
    time : str or datetime64, optional
        The moment, the date or the range "START/END" to analyse. By default every time is analysed.
    variable : str or sequence of str, optional
        The quantity or the quantities to analyse, if there are several.
    field : str or dict of str to str, optional
        The background's field that the quantity, or each, measures, if that is named otherwise.
    level : float or "surface", optional
        The level to analyse, as in `read_observations`.
    error : float or dict of str to float, optional
        The error standard deviation of the observations that have none, in their units, or one
        for each quantity.
    method : str, optional
        Such as "oi" or "letkf". By default it is the one that suits the background.
    std : float, str or dict, optional
        With `length`, an exponential covariance in place of a fit: an amount, or such as "20%".
    length : str or float, optional
        Its length scale, such as "300 km".
    family : str, optional
        The covariance's family, as in `fit_covariance`.
    trend : {"constant", "linear"}, optional
        An unknown mean, as in `OI`.
    slope : bool, optional
        Whether the background gets a fitted slope.
    transform : {"none", "sqrt", "log"}, optional
        As in `OI`.
    anisotropy : bool or tuple of float, optional
        Whether the covariance has a direction; or its ratio and azimuth, as in `Anisotropic`.
    local_variance : bool, optional
        Whether the variance varies in space.
    representativeness : float or "auto", optional
        An error to add to the instrument's, in quadrature.
    cutoff : str or float, optional
        Where an ensemble's localization weights reach 0.
    tolerance : float, optional
        Let the LETKF interpolate its transforms, within so many analysis spreads of the exact one.
    vertical : str, optional
        The vertical length scale or localization cutoff, such as "1 km" or "200 hPa".
    inflation : float or "adaptive", optional
        A factor on an ensemble's covariance.
    lower_bound, upper_bound : float, optional
        The least and the largest value possible, in the result's units.
    robust : bool, default False
        Whether unlikely values are trusted less, as by `StudentT`.
    checks : bool, default True
        Whether to reject what the neighbours or the background contradict.
    keep_suspects : bool, default False
        Whether to use the stations that `suspect_stations` names.
    step : float, optional
        The spacing in degrees of the grid that is made.

    Returns
    -------
    Analysis
        Its `attrs` record what was chosen, and `attrs["notes"]` says it in words. For one time,
        `method` is the fitted method, to repeat the analysis with. A long series is lazy, and
        `to_netcdf` writes it time by time.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone("1987-06-19").drop_vars("error")
    >>> result = ga.auto_analyze(obs, step=0.5)
    >>> chicago = result.at(lat=41.9, lon=-87.6)
    >>> bool(50 < chicago.mean < 80), result.attrs["method"]
    (True, 'OI')
    """
    check_covariates(covariates, None)
    if not isinstance(method, str | None) or not isinstance(checks, bool | np.bool_):
        raise InputError(
            'auto_analyze takes a name such as "letkf" as method, and True or False as checks. '
            "Give method objects and lists of checks to ga.analyze."
        )
    if grid is not None and (background is not None or step is not None):
        raise InputError("Give only one of grid, step and a background, which has its own grid.")
    texts = {"cutoff": cutoff, "inflation": inflation, "representativeness": representativeness}
    choices = Choices(
        method=method,
        std=std,
        length=None if length is None else str(length),
        family=family,
        trend=trend,
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        robust=robust,
        checks=checks,
        step=step,
        vertical=vertical,
        covariates=dict(covariates or {}),
        slope=slope,
        transform=transform,
        anisotropy=anisotropy,
        local_variance=local_variance,
        keep_suspects=keep_suspects,
        tolerance=tolerance,
        **{name: None if text is None else str(text) for name, text in texts.items()},
    )
    table, notes = without_suspects(_table(obs, variable, error, list(covariates or ())), choices)
    if len(faulty := np.unique((own := Table.of(table)).station[own.flag == Flag.SUSPECT_STATION])):
        warn(
            f"The records of {listing(faulty)} look faulty, and are left out. attrs['notes'] says "
            "why, and keep_suspects=True uses them."
        )
    if isinstance(field, Mapping):
        table, field = renamed(table, field), None
    level = level if level is None or level == SURFACE else float(level)
    warn_of_hours(table, background)
    table, paired = on_the_backgrounds_days(table, background)
    assumed = [note for note in table.encoding.get("notes", ()) if note[0] == "Assumed"]
    notes = [*assumed, *notes, *paired]
    inputs = chosen(table, background, field, time, level, notes)
    inputs = inputs._replace(**_observed(inputs.obs, inputs.background, inputs.series))
    return analyze_automatically(
        *inputs[:3],
        choices,
        inputs.series,
        grid=_blank(grid),
        is_range=inputs.is_range,
        notes=notes,
    )[0]


def _table(obs: Any, variable: Any, error: Any, covariates: list[str]) -> xr.Dataset:
    if not isinstance(obs, xr.Dataset):
        if not isinstance(obs, str | os.PathLike | Sequence) and not hasattr(obs, "columns"):
            Table.of(obs)  # which says what it should be
        with warnings.catch_warnings(action="error", category=MixtureWarning):
            try:
                return read_observations(obs, variable=variable, error=error, covariates=covariates)
            except MixtureWarning as mixture:
                raise InputError(str(mixture)) from None
    if "error" not in obs and "value" in obs:
        obs = obs.assign(error=obs["value"].copy(data=np.full(obs["value"].shape, np.nan)))
    if variable is not None:
        quantity, wanted = Table.of(obs).quantity, np.atleast_1d(variable).tolist()
        known = np.unique(quantity).tolist()
        wanted = [one_of(known, one) for name in wanted for one in meant_by(name, known) or [name]]
        obs = obs.isel(obs=np.isin(quantity, wanted))
    unread = " ".join(
        text for topic, text in obs.encoding.get("notes", ()) if topic == "  not read"
    )
    for name in set(covariates) & set(unread.replace(",", " ").split()) - set(obs.variables):
        warn(
            f"The observations' file has a column {name}, which was not read, so its field is "
            f'interpolated instead. Read them with covariates=["{name}"].'
        )
    return obs if error is None else with_errors(obs, error, "The table")


def _observed(obs: xr.Dataset, background: Any, series: Any) -> dict[str, Any]:
    """Of a single run, only the fields that are observed can be corrected."""
    if not isinstance(background, xr.Dataset) or (layout := Layout(background)).members > 1:
        return {}
    named = [field_named(layout, name) for name in set(Table.of(obs).quantity.tolist())]
    kept = {name for field in named if field for name in (field.name, field.partner)}
    others = [name for name in gridded_fields(background) if name not in kept] * all(named)
    states = {"background": background, "series": series}
    return {key: None if one is None else one.drop_vars(others) for key, one in states.items()}


def _blank(grid: xr.DataArray | None) -> xr.DataArray | None:
    if grid is None:
        return None
    if not isinstance(grid, xr.DataArray) or len(Layout(grid).layers.field) > 1:
        raise InputError("grid must be a DataArray along latitude and longitude, as make_grid's.")
    return (0.0 * grid).drop_attrs(deep=False).rename(None)

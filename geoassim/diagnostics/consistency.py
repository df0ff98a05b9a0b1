"""Whether the innovations are as large as the stated errors say. No truth is needed."""

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, warn
from geoassim.grids.axes import find_time
from geoassim.grids.times import nearest, on_one_scale
from geoassim.methods import METHODS
from geoassim.methods.base import Method
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, groups
from geoassim.result import Analysis


def innovations(result: Analysis, *, by: str | None = None) -> xr.Dataset:
    """Statistics of the innovations d = y - H(xb), against what the stated errors predict.

    Parameters
    ----------
    result : Analysis
        The result of `analyze` or `cycle`. Only the observations that it used count.
    by : str, optional
        A column of the observations to split by, such as "time", "station" or "level". It becomes a
        further dimension.

    Returns
    -------
    Dataset
        Along `variable`, and in its units: `count`; the `bias` and `rms` of d; the `expected` rms,
        √(spread² + error²); and `chi_square`, dᵀ (H B Hᵀ + R)⁻¹ d / count. That is 1 ± √(2 / count)
        if B and R are right. After bounds or `RHF` it is the mean of d² / (spread² + error²), which
        scatters more.

    Examples
    --------
    These innovations are twice as large as a spread of 4 and an error of 3 explain.

    >>> import geoassim as ga
    >>> obs = ga.make_observations([10, -10, 10, 10], lat=0, lon=[0, 90, 180, 270], error=3)
    >>> result = ga.analyze(ga.models.ring(4), obs, ga.KF(4.0))
    >>> found = ga.diagnostics.innovations(result)
    >>> {name: round(found[name].item(), 6) for name in found}
    {'count': 4, 'bias': 5.0, 'rms': 10.0, 'expected': 5.0, 'chi_square': 4.0}
    """
    means = _means(result, by)
    return xr.Dataset(
        {
            "count": means["count"],
            "bias": means["departure"],
            "rms": np.sqrt(means["departure²"]),
            "expected": np.sqrt(means["spread²"] + means["error²"]),
            "chi_square": means["chi²"],
        },
        attrs={"diagnostic": "innovations"},
    )


def desroziers(result: Analysis, *, by: str | None = None) -> xr.Dataset:
    """Estimate the observation and background errors from an analysis's feedback.

    With the innovations d = y - H(xb) and the residuals r = y - H(xa), error² = mean(r d) and
    spread² = mean((d - r) d). They are exact if the stated ones are right, and otherwise lie
    between those and the true ones. So analyse again with the new `error` until it settles.

    Parameters
    ----------
    result : Analysis
        The result of `analyze` or `cycle`. Only the observations that it used count.
    by : str, optional
        A column of the observations to split by, such as "time", "station" or "level". It becomes a
        further dimension.

    Returns
    -------
    Dataset
        Along `variable`, and in its units: the observation `error` and the background's `spread`,
        which are NaN if their square is negative; `stated_error`, `stated_spread` and `count`.

    References
    ----------
    Desroziers, G., Berre, L., Chapnik, B. and Poli, P. (2005). Diagnosis of observation, background
    and analysis-error statistics in observation space. Quarterly Journal of the Royal
    Meteorological Society, 131, 3385-3396.

    Examples
    --------
    Observations at one place that differ by ±2 cannot have the stated error of 0.5.

    >>> import geoassim as ga
    >>> obs = ga.make_observations([-1, 3] * 10, lat=0, lon=0, error=0.5)
    >>> found = ga.diagnostics.desroziers(ga.analyze(ga.models.ring(4), obs, ga.KF(1.0)))
    >>> round(found["stated_error"].item(), 1), round(found["error"].item(), 1)
    (0.5, 2.0)
    """
    means = _means(result, by)
    if not is_linear(result):
        warn("These estimates assume a linear update. Make them without bounds, RHF or LPF.")
    squares = {
        "error": means["product"],
        "stated_error": means["error²"],
        "spread": means["departure²"] - means["product"],
        "stated_spread": means["spread²"],
    }
    roots = {name: np.sqrt(square.where(square >= 0)) for name, square in squares.items()}
    return xr.Dataset({**roots, "count": means["count"]}, attrs={"diagnostic": "desroziers"})


def is_linear(result: Analysis) -> bool:
    """Whether the residuals are R (H B Hᵀ + R)⁻¹ d. A static method's own precede its bounds."""
    is_bounded = "bounds" in result.attrs and "residual" not in result.observations
    return (
        not is_bounded and METHODS.get(str(result.attrs.get("method")).lower(), Method)._is_linear
    )


def _means(result: Analysis, by: str | None) -> xr.Dataset:
    if not isinstance(result, Analysis):
        raise InputError(f"Expected an Analysis, not a {type(result).__name__}.")
    rows = result.observations.compute()
    if not (rows := rows.isel(obs=rows["qc"] == Flag.USED)).sizes["obs"]:
        raise InputError("The analysis used no observation, so there is nothing to check.")
    table, departure = Table.of(rows), (rows["value"] - rows["background"]).values
    residual = (rows["residual"] if "residual" in rows else rows["value"] - rows["analysis"]).values
    error = table.error / np.sqrt(rows["weight"].values if "weight" in rows else 1)
    cycles, scaled = _times(result, table), residual / error
    if table.correlation is not None:
        for _, at in groups(cycles if "model" in result.attrs else np.zeros(len(table))):
            scaled[at] = np.linalg.solve(np.asarray(table.correlation_among(at)), scaled[at])

    keys = {"variable": np.where(table.quantity == "", "value", table.quantity)}
    if by is not None:
        if by not in rows.variables or rows[by].dims != ("obs",):
            raise InputError(
                f"The observations have no column {by!r}; they have {listing(rows.variables, 30)}."
            )
        keys[by] = cycles if by == "time" else rows[by].values
    terms = {
        "departure": departure,
        "departure²": departure**2,
        "spread²": rows["spread"].values ** 2,
        "error²": table.error**2,
        "product": residual * departure,
        "chi²": scaled * departure / error,
    }
    if not is_linear(result):
        terms["chi²"] = departure**2 / (terms["spread²"] + error**2)
    grouped = pd.DataFrame(terms).groupby([pd.Series(v, name=k) for k, v in keys.items()])
    means = grouped.mean().to_xarray()
    units = dict(zip(keys["variable"].tolist(), table.units.tolist(), strict=True))
    means["count"] = grouped.size().to_xarray().fillna(0).astype(int)
    return means.assign_coords(
        units=("variable", [units[name] for name in means["variable"].values])
    )


def _times(result: Analysis, table: Table) -> np.ndarray:
    """Each row's cycle, or else its own time."""
    if table.time is None:
        return np.zeros(len(table))
    if "model" not in result.attrs:
        return table.time
    times = result.mean[find_time(result.mean)].values
    return times[nearest(*on_one_scale(times, table.time))]

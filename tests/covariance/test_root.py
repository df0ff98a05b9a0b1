import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.covariance import root
from geoassim.covariance.dense import dense_root
from geoassim.grids.layout import Layout
from geoassim.grids.vectors import Vectors

GLOBE, REGION = ga.make_grid(step=30), ga.make_grid(lat=(50, 40), lon=(170, -170), step=2.5)
LEVELS = xr.DataArray([850.0, 500, 300], dims="level", attrs={"units": "hPa"})
DEEP = GLOBE.expand_dims(level=LEVELS).assign_coords(level=LEVELS)
SLANTED = ga.Anisotropic(1, "500 km", 3, 45, (45, 180))
CASES = {
    "globe": (GLOBE, ga.Exponential(2, "3000 km")),
    "seam twice": (ga.make_grid(lon=(0, 360), step=30), ga.Matern(2, "3000 km")),
    "masked region": (REGION.where(REGION.lat > 41).T, ga.Gaussian(REGION + REGION.lat / 40, 500)),
    "levels": (DEEP, ga.Exponential(2, "3000 km", vertical="300 hPa")),
    "wind": (xr.Dataset({"u": DEEP, "v": DEEP}), ga.NondivergentWind(2, 3000, vertical=0.5)),
    "mixed": (
        xr.Dataset({"a": GLOBE, "b": GLOBE, "c": GLOBE}),
        {"a": 0.5, "b": ga.Exponential(1, 2000), "c": 0},
    ),
    "anisotropic": (REGION, SLANTED),
    "uneven": (REGION.isel(lon=[0, 1, 3, 7]), ga.Exponential(1, 500)),
}


def operator_of(state, covariance):
    vectors = Vectors(Layout(state))
    valid = vectors.valid(vectors.layout.columns(state))
    return root.root_operator(covariance, vectors, valid), dense_root(covariance, vectors, valid)


@pytest.mark.parametrize("case", CASES)
def test_it_is_a_root_and_has_its_transpose(case, monkeypatch):
    monkeypatch.setattr(root, "_ALWAYS_DENSE", 0)
    if case not in ("anisotropic", "uneven"):
        monkeypatch.setattr(root, "MOST_VALUES", 0)
    U, dense = operator_of(*CASES[case])
    matrix = U @ np.eye(U.shape[1])
    assert_allclose(matrix @ matrix.T, dense @ dense.T, atol=1e-9)
    assert_allclose(U.T @ np.eye(U.shape[0]), matrix.T, atol=1e-12)


def test_what_has_no_root_that_fits_is_refused(monkeypatch):
    monkeypatch.setattr(root, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(root, "MOST_VALUES", 10)
    with pytest.raises(ga.InputError, match=r"no root that fits in memory.*Modes"):
        operator_of(REGION, SLANTED)

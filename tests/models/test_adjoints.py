"""The dot-product test, and each tangent linear model against differences."""

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.grids.layout import with_members
from tests.flows import solid_body

RANDOM = np.random.default_rng(0)
RING = ga.models.ring(8) + RANDOM.normal(3, 3, 8)
FLOW = ga.models.Barotropic(6, dt="2h", hyperdiffusion="1 day")
GFS = ga.datasets.gfs().isel(time=0)
GLOBE = ga.make_grid(lon=(0, 360), step=30)
REGION = ga.make_grid(lat=(40, 46), lon=(0, 8)).assign_attrs(units="ppb")
PHYSICS = {"diffusion": 1e5, "decay": "1 day", "source": "s", "inflow": 3.0, "linear": True}
CASES = {
    "Linear": (ga.models.Linear(RANDOM.normal(size=(8, 8))), RING, 1),
    "Advection": (ga.models.Advection(0.37), RING, 2),
    "Advection, odd": (ga.models.Advection(0.37), ga.models.ring(7), 2),
    "Lorenz96": (ga.models.Lorenz96(), RING, 0.33),
    "Lorenz96, one forcing": (ga.models.Lorenz96(), xr.Dataset({"x": RING, "forcing": 8.0}), 0.33),
    "Lorenz96, forcings": (
        ga.models.Lorenz96(),
        xr.Dataset({"x": RING, "forcing": RING + 5}),
        0.33,
    ),
    "Barotropic": (FLOW, FLOW.initial(GFS), 20000),
    "Barotropic, wind": (FLOW, FLOW.fields(GFS)[["u", "v"]], 20000),
    "Transport": (ga.models.Transport(solid_body(GLOBE), diffusion=1e7, linear=True), GLOBE, 20000),
    "Transport, source": (
        ga.models.Transport(GFS, **PHYSICS),
        xr.Dataset({"c": REGION, "s": REGION.assign_attrs(units="ppb h-1")}),
        20000,
    ),
}


def noise(state):
    like = with_members(
        state, 2, ["forcing"] if "forcing" in getattr(state, "data_vars", ()) else []
    )
    if isinstance(like, xr.Dataset):
        return like.map(lambda one: one.copy(data=RANDOM.normal(size=one.shape)), keep_attrs=True)
    return like.copy(data=RANDOM.normal(size=like.shape))


def dot(a, b):
    total = (a * b).sum()
    return float(total.to_dataarray().sum() if isinstance(total, xr.Dataset) else total)


@pytest.mark.parametrize("case", CASES)
def test_the_adjoint_is_the_transpose(case):
    model, state, end = CASES[case]
    a, b = noise(state), noise(state)
    forward, backward = model.tangent(state, a, 0, end), model.adjoint(state, b, 0, end)
    assert dot(forward, b) == pytest.approx(dot(a, backward), rel=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_the_tangent_is_the_derivative(case):
    model, state, end = CASES[case]
    a, step = noise(state), 1e-9 if case == "Barotropic" else 1e-5
    with xr.set_options(keep_attrs=True):
        up, down = (model(state + sign * step * a, 0, end) for sign in (1, -1))
    tangent = model.tangent(state, a, 0, end)
    apart = (up - down) / (2 * step) - tangent
    assert dot(apart, apart) < 1e-12 * dot(tangent, tangent)

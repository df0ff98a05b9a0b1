import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geoassim as ga

LEVEL = xr.Variable("plev", [900.0, 500, 100], {"units": "hPa"})
OZONE = ga.make_grid(lat=(38, 42), lon=(-92, -88)) + xr.DataArray([40, 70, 400], {"plev": LEVEL})
OZONE = OZONE.rename("ozone").assign_attrs(units="ppb")


@pytest.mark.parametrize("dim", ["plev", "layer"])
def test_named_profiles_keep_their_labels_and_units(dim):
    kernel, prior = np.array([0.2, 0.7, 1.1]), np.array([30.0, 90, 300])
    obs = ga.make_observations(0, 40, -90, 1)
    expected = ga.Column(kernel=kernel, prior=prior)(OZONE, obs)
    obs = obs.assign(
        a=(("obs", dim), [kernel[::-1]]), xa=(dim, prior[::-1] / 1e3, {"units": "ppm"})
    )
    obs = obs.assign_coords({dim: (dim, 100 * LEVEL.values[::-1], {"units": "Pa"})})
    assert_allclose(ga.Column(kernel="a", prior="xa")(OZONE, obs), expected)


def test_model_levels_have_no_one_mass():
    hybrid = OZONE.assign_coords(plev=OZONE["plev"].assign_attrs(long_name="hybrid level"))
    with pytest.raises(ga.InputError, match="model levels"):
        ga.Column()(hybrid, ga.make_observations(0, 40, -90, 1))


@given(seed=st.integers(0, 10**6), weights=st.sampled_from([None, "w"]))
def test_a_mean_of_columns_without_error_departs_by_nothing(seed, weights):
    random = np.random.default_rng(seed)
    obs = ga.make_observations(0, random.uniform(39, 41, 9), -90, random.uniform(1, 2, 9))
    sizes = {"a": 1.3, "xa": 0.2, "w": 1}
    obs = obs.assign({n: (("obs", "layer"), s * random.random((9, 3))) for n, s in sizes.items()})
    obs["xa"].attrs["units"] = "ppm"
    column = ga.Column(weights=weights, kernel="a", prior="xa")
    obs["value"] = column(OZONE, obs)
    once = ga.superobs(obs, "90 km")
    for means in (once, ga.superobs(once, "900 km")):
        assert means.sizes["obs"] < 9
        assert_allclose(column(OZONE, means), means["value"], rtol=1e-10)

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

RING = ga.models.ring(3)


@pytest.mark.parametrize("step", [4, 0.35])
def test_noise_has_its_covariance(step):
    prior = cases.region(step).expand_dims(member=600)
    model = ga.models.Model(lambda x, *_: x, noise=cases.COVARIANCE)
    with pytest.warns(ga.GeoassimWarning, match="no observations"):
        result = ga.cycle(prior, cases.scattered(0), cases.LETKF, model, times=[0, 1, 2])
    assert_allclose(ga.area_mean(result.variance), [0, 4, 8], rtol=0.1)
    assert_allclose(result.mean, 0, atol=1e-12)


def test_masks_and_fields_without_members_survive_the_model_and_its_noise():
    sea = cases.region()["lon"] < -80
    state = xr.Dataset(
        {"x": cases.noise(cases.region(), 5).where(sea), "terrain": cases.region() + 1}
    )
    noise = ga.Exponential((cases.region() + 1).where(sea), 500)
    obs = ga.make_observations(10, 40, -90, 1, time=[0, 1, 2], variable="x")
    result = ga.cycle(
        state, obs, cases.LETKF, ga.models.Model(lambda s, *_: s.fillna(0), noise=noise)
    )
    assert (result.mean["x"].notnull() == sea).all()
    assert (result.mean["terrain"] == 1).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda s, *_: s.assign(c=s["c"] + 1), "new c, which is not estimated"),
        (ga.models.Model(lambda s, *_: s, noise={"c": 1}), "covariance for c"),
    ],
)
def test_a_scalar_that_is_not_estimated_cannot_change(model, message):
    with pytest.raises(ga.InputError, match=message):
        ga.cycle(
            xr.Dataset({"x": RING, "c": 0.0}),
            ga.make_observations(1, 0, 0, 1, time=[0, 1]),
            ga.KF(1),
            model,
        )

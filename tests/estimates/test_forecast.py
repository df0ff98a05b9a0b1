import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

RING = ga.models.ring(3)


@pytest.mark.long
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


OZONE = (RING + np.array([40.0, 50, 60])).rename("o3").assign_attrs(units="ppb")
DAILY = ga.make_observations([45, 52, 47], 0, 0, 2, time=[0, 1, 2], variable="o3")
RUNS = {
    "oi": (OZONE, ga.OI(ga.Exponential(3, 900))),
    "ekf": (OZONE, ga.EKF(3.0)),
    "letkf": (OZONE + xr.DataArray([-3.0, 1, 2, 0], dims="member"), ga.LETKF()),
}
RUNS["lazy"] = RUNS["letkf"][0].chunk(lon=2), ga.LETKF()
RUNS["dataset"] = RUNS["letkf"][0].to_dataset(name="o3").assign(t=RUNS["letkf"][0] * 5), ga.LETKF()


def cycled(name, model, units="ppb"):
    first, method = RUNS[name]
    if name == "dataset":
        first = first.assign(o3=first["o3"].assign_attrs(units=units))
        return ga.cycle(first, DAILY, method, lambda s, *_: s.assign(o3=model(s["o3"])))
    return ga.cycle(
        first.rename("o3").assign_attrs(units=units), DAILY, method, lambda s, *_: model(s)
    )


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(
    ("units", "model"),
    [
        ("ppb", lambda x: (0.9e-3 * x).assign_attrs(units="ppm")),
        ("ppb", lambda x: (0.9e-9 * x).assign_attrs(units="1")),
        ("degC", lambda x: (0.9 * x + 273.15).assign_attrs(units="K")),
        # What arithmetic leaves of labels says nothing.
        ("ppb", lambda x: (0.9 * x).drop_attrs(deep=False)),
        ("ppb", lambda x: (0.9 * x).assign_attrs(units="1")),
        ("ppb", lambda x: (0.9 * x).assign_attrs(x["lon"].attrs)),
        ("ppb", lambda x: (0.9 * x).assign_attrs(units="ppb s-1")),
    ],
)
def test_a_result_in_other_units_is_converted(name, units, model):
    expected = cycled(name, lambda x: 0.9 * x, units)
    cases.assert_same(cycled(name, model, units).compute(), expected.compute(), atol=1e-6)


def test_a_tangent_takes_no_offset():
    def in_kelvin(state, *_):
        return (0.9 * state + 273.15).assign_attrs(units="K")

    model = ga.models.Model(in_kelvin, lambda _, dx, *__: (0.9 * dx).assign_attrs(units="K"))
    result = ga.cycle(OZONE.assign_attrs(units="degC"), DAILY, ga.EKF(3.0), model)
    assert_allclose(result.variance[:, 1], 9 * 0.81 ** np.arange(3))


def test_a_label_that_the_numbers_contradict_is_reported():
    def there_and_back(x):
        return 1000 * (0.9e-3 * x).assign_attrs(units="ppm")

    with pytest.warns(ga.GeoassimWarning, match="labels o3 as 'ppm'.*numbers are those of 'ppb'"):
        result = cycled("letkf", there_and_back)
    cases.assert_same(result, cycled("letkf", lambda x: 0.9 * x))


@pytest.mark.parametrize("name", ["letkf", "lazy", "dataset"])
@pytest.mark.parametrize("code", [9.96921e36, -1e34, 1e20, -9999, -999.9, 99999, -7.77e12, -555])
def test_a_fill_value_stops_the_run_and_names_the_member(name, code):
    def model(x):
        spoiled = x.where((x["member"] != 2) | (x["lon"] == 0), code)
        return spoiled.assign_attrs(missing_value=-555)

    with pytest.raises(ga.InputError, match=r"in o3 from 0 to 1, for member 2\. That is a fill"):
        cycled(name, model)


@pytest.mark.parametrize(("old", "new"), [(990, 999), (0, 3e19), (9e19, 1e20), (1e-20, 5)])
def test_large_values_that_a_field_may_have_are_no_fill_values(old, new):
    run = ga.simulate(RING + old, lambda x, *_: 0 * x + new, [0, 1])
    assert (run[1] == new).all()


def test_a_masked_point_may_come_back_as_a_fill_value():
    run = ga.simulate(OZONE.where(OZONE < 60), lambda x, *_: x.fillna(9.96921e36), [0, 1])
    assert_allclose(run[1], [40, 50, np.nan])

"""What holds for every method."""

import dataclasses

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from tests import cases

every_method = pytest.mark.parametrize(
    "method",
    [cases.OI, cases.LETKF, ga.LETKF(), ga.EnSRF(), ga.Var3D(cases.COVARIANCE)],
    ids=["oi", "letkf", "untapered", "ensrf", "var3d"],
)
seeds = st.integers(0, 10**6)


def meanings(result):
    names = result.observations["qc"].attrs["flag_meanings"].split()
    return [names[flag] for flag in result.observations["qc"].values]


@pytest.mark.long
@every_method
@given(shift=st.floats(-180, 400), seed=seeds)
def test_moving_everything_in_longitude_changes_nothing(method, shift, seed):
    background = cases.background_for(method, cases.region())
    obs = cases.scattered(seed=seed)
    moved = ga.analyze(
        background.assign_coords(lon=(background["lon"] + shift) % 360),
        obs.assign(lon=(obs["lon"] + shift + 180) % 360 - 180),
        method,
    )
    result = ga.analyze(background, obs, method)
    assert_allclose(moved.mean, result.mean, atol=1e-9)
    assert_allclose(moved.variance, result.variance, atol=1e-9)


@pytest.mark.long
@every_method
@given(order=st.permutations(range(25)))
def test_the_order_of_observations_changes_nothing(method, order):
    background = cases.background_for(method, cases.region())
    obs = cases.scattered()
    result, shuffled = (ga.analyze(background, o, method) for o in (obs, obs.isel(obs=order)))
    if isinstance(method, ga.EnSRF):
        # The order rotates a serial filter's members, but changes no statistic.
        result = dataclasses.replace(result, ensemble=None)
    cases.assert_same(shuffled, result)
    xr.testing.assert_allclose(shuffled.observations, result.observations.isel(obs=order))


@every_method
@given(seed=seeds, count=st.integers(1, 60), error=st.floats(1e-3, 1e3))
def test_variance_never_grows(method, seed, count, error):
    background = cases.background_for(method, cases.region(), seed)
    result = ga.analyze(background, cases.scattered(count, error=error, seed=seed), method)
    before = 4 if result.ensemble is None else background.var("member", ddof=1)
    assert ((result.variance >= 0) & (result.variance <= before * (1 + 1e-12))).all()


@pytest.mark.long
@every_method
@pytest.mark.parametrize("chunks", [{"lat": 4, "lon": 5}, {"member": 3, "level": 1, "lon": 1}, {}])
def test_chunks_change_nothing_and_nothing_is_computed(method, chunks):
    background = cases.background_for(method, cases.region(), level=[1.0, 2.0])
    obs = cases.scattered(level=np.linspace(1, 2, 25))
    chunked = background.chunk({dim: n for dim, n in chunks.items() if dim in background.dims})
    with dask.config.set(scheduler=cases.forbid_compute):
        lazy = ga.analyze(chunked, obs, method, checks=[ga.BackgroundCheck(9)])
        repr(lazy)
    assert lazy.mean.chunksizes == {d: c for d, c in chunked.chunksizes.items() if d != "member"}
    assert lazy.ensemble is None or lazy.ensemble.chunks == chunked.chunks
    expected = ga.analyze(background, obs, method)
    cases.assert_same(lazy.compute(), expected, atol=1e-12)
    xr.testing.assert_allclose(lazy.observations, expected.observations)


@pytest.mark.long
@every_method
def test_the_result_is_labelled_like_the_background(method):
    background = cases.background_for(method, cases.region()).astype("float32").T
    background = background.rename("t").rename(lat="latitude", lon="longitude")
    background = background.assign_attrs(units="degC").assign_coords(run="a")
    obs = cases.scattered()
    copies = background.copy(), obs.copy(deep=True)
    result = ga.analyze(background, obs, method)
    for part, units in ((result.mean, "degC"), (result.increment, "K"), (result.variance, "K^2")):
        assert (part.name, part.dtype, part.attrs["units"]) == ("t", "float32", units)
        assert part.dims == ("longitude", "latitude")
        assert part["run"] == "a"
    xr.testing.assert_identical(background, copies[0])
    xr.testing.assert_identical(obs, copies[1])


@every_method
def test_an_unnamed_field_takes_the_quantitys_name_and_units(method):
    obs = cases.scattered(variable="ozone", units="ppb")
    result = ga.analyze(cases.background_for(method, cases.region()), obs, method)
    assert (result.mean.name, result.variance.attrs["units"]) == ("ozone", "ppb^2")


@every_method
def test_two_stations_at_one_place_are_one_with_a_smaller_error(method):
    background = 6 * cases.background_for(method, cases.region())
    two = ga.analyze(background, ga.make_observations([50, 70], 40.3, -90.2, 6), method)
    one = ga.analyze(background, ga.make_observations(60, 40.3, -90.2, 6 / 2**0.5), method)
    cases.assert_same(two, one)


@every_method
@pytest.mark.parametrize("obs", [cases.scattered(0), cases.scattered(3, lat=(-20, -10))])
def test_without_usable_observations_the_background_stays(method, obs):
    background = cases.background_for(method, cases.region())
    with pytest.warns(ga.GeoassimWarning, match="result is the background"):
        result = ga.analyze(background, obs, method)
    assert_array_equal(result.mean if result.ensemble is None else result.ensemble, background)


@every_method
def test_unusable_rows_are_flagged_in_one_warning(method):
    background = cases.background_for(method, cases.region())
    obs = cases.scattered()
    obs["value"][:2] = [np.nan, np.inf]
    obs["lon"][2:5] = [-999, 630, 20]
    obs["lat"][5] = np.nan
    with pytest.warns(ga.GeoassimWarning, match="6 of 25") as caught:
        result = ga.analyze(background, obs, method)
    assert len(caught) == 1
    expected = ["missing_value"] * 2 + ["impossible_position"] * 2 + ["outside_grid"]
    assert meanings(result) == [*expected, "impossible_position", *["used"] * 19]
    assert result.observations["background"][2:6].isnull().all()
    cases.assert_same(result, ga.analyze(background, obs.isel(obs=slice(6, None)), method))


@every_method
def test_masked_points_stay_masked_and_harm_no_neighbour(method):
    background = cases.background_for(method, cases.region())
    land = background["lon"] < -85
    obs = ga.make_observations([11, 12, 9], [40, 41, 41], [-86, -93, -85], 1)
    with pytest.warns(ga.GeoassimWarning, match="1 where the background is masked"):
        result = ga.analyze(background.where(land), obs, method)
    whole = ga.analyze(background, obs.isel(obs=[0, 1]), method)
    for part in ("mean", "variance", "increment"):
        xr.testing.assert_allclose(getattr(result, part), getattr(whole, part).where(land))


@every_method
@pytest.mark.parametrize("error", [0, -1, np.nan])
def test_a_bad_error_names_its_rows(method, error):
    obs = ga.make_observations(10, 40, -90, [1, error], station=["a", "b"])
    with pytest.raises(ga.InputError, match=r"row 1 \(b\)"):
        ga.analyze(cases.background_for(method, cases.region()), obs, method)


@pytest.mark.parametrize("kind", ["oi", "letkf"])
@pytest.mark.parametrize("factor", [3e-9, 1e4])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 2e-5)])
def test_the_size_of_the_values_does_not_matter(kind, factor, dtype, tolerance):
    def analysed(factor, dtype):
        method = ga.OI(ga.Exponential(2 * factor, 800)) if kind == "oi" else cases.LETKF
        background = (factor * cases.background_for(method, cases.region())).astype(dtype)
        obs = cases.scattered()
        return ga.analyze(background, obs.assign(factor * obs[["value", "error"]]), method)

    scaled, plain = analysed(factor, dtype), analysed(1, "float64")
    assert_allclose(scaled.mean / factor, plain.mean, rtol=tolerance)
    assert_allclose(scaled.variance / factor**2, plain.variance, rtol=tolerance)


def test_a_missing_quantity_lists_the_fields():
    state = xr.Dataset({"u": cases.region(), "height": cases.region()})
    with pytest.raises(ga.InputError, match="no field 'ozone'; it has u, height"):
        ga.analyze(state, cases.scattered(variable="ozone"), cases.OI)


@every_method
def test_only_a_check_rejects_a_usable_row(method):
    background = cases.background_for(method, cases.region())
    obs = cases.scattered()
    obs["value"][3] = 30
    assert not ga.analyze(background, obs, method).observations["qc"].any()
    result = ga.analyze(background, obs, method, checks=[ga.BackgroundCheck(sigmas=4)])
    assert [i for i, why in enumerate(meanings(result)) if why == "background_check"] == [3]
    cases.assert_same(result, ga.analyze(background, obs.drop_isel(obs=3), method))


def test_observations_in_other_units_are_converted_or_suspected():
    background = cases.noise(cases.region())
    obs = cases.scattered(units="degC")
    result = ga.analyze((background + 273.15).assign_attrs(units="K"), obs, cases.OI)
    assert_allclose(result.mean - 273.15, ga.analyze(background, obs, cases.OI).mean)
    assert_allclose(result.observations["error"], obs["error"])
    with pytest.warns(ga.GeoassimWarning, match="other units"):
        ga.analyze(background / 1000, cases.scattered(), ga.OI(ga.Exponential(2e-3, 500)))


def test_many_days_are_never_mixed():
    with pytest.raises(ga.InputError, match="1987-06-03 to 1987-08-31"):
        ga.analyze(cases.region() + 60, ga.datasets.ozone(), cases.OI)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ga.analyze(np.zeros((3, 3)), cases.scattered(), cases.OI), "xarray"),
        (lambda: ga.analyze(cases.region(), {"value": 1}, cases.OI), "make_observations"),
        (lambda: ga.analyze(cases.region(), cases.scattered(), "oi"), "method must be"),
        (
            lambda: ga.analyze(cases.noise(cases.region(), 3), cases.scattered(), cases.OI),
            "3 members",
        ),
        (
            lambda: ga.analyze(
                cases.noise(cases.region(), band=[1, 2]), cases.scattered(), cases.OI
            ),
            "'band'",
        ),
        (lambda: ga.OI("wide"), "needs a covariance"),
        (lambda: ga.LETKF("1000 km"), "GaspariCohn"),
        (lambda: ga.LETKF(inflation=0), "inflation"),
    ],
)
def test_wrong_arguments_are_explained(call, message):
    with pytest.raises(ga.InputError, match=message):
        call()


def test_observations_take_the_units_of_a_functions_result():
    state = (cases.region() + 288.15).assign_attrs(units="K").rename("t2m")
    obs = ga.make_observations(15, 40, -90, 1, variable="temperature", units="degC")
    result = ga.analyze(state, obs, cases.OI, operators={"temperature": cases.interpolated})
    assert_allclose(result.increment, 0, atol=1e-9)


def test_a_wide_covariance_does_not_hide_wrong_units():
    with pytest.warns(ga.GeoassimWarning, match="other units"):
        ga.analyze(cases.region() + 0.01, cases.scattered(), ga.OI(ga.Exponential(10, 500)))


def test_levels_that_a_field_lacks_are_not_merged_silently():
    with pytest.warns(ga.GeoassimWarning, match="levels from 500 to 850"):
        cases.seen_by(cases.region(), [40, 42], -90, level=[850, 500])

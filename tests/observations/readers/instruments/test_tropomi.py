"""TROPOMI's columns. The expected ones are plain loops over the products' own formulas."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.observations.flags import Flag

PIXEL = ("time", "scanline", "ground_pixel")
LAYERS, LEVELS = (*PIXEL, "layer"), (*PIXEL, "level")
RESULTS, INPUT = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/", "PRODUCT/SUPPORT_DATA/INPUT_DATA/"
SHAPE = (1, 3, 2)
AIR = 1 / (9.80665 * 0.0289644)  # mol m-2 in a pascal


def write(variables, version="2.4.0", path="s5p.nc", **attrs):
    groups = {}
    for name, variable in variables.items():
        group, _, own = name.rpartition("/")
        groups.setdefault(group, {})[own] = variable
    xr.Dataset(attrs={"processor_version": version, **attrs} if version else {}).to_netcdf(path)
    for group, own in groups.items():
        xr.Dataset(own).to_netcdf(path, mode="a", group=group)
    return path


def uniform(low, high, *layers, shape=SHAPE):
    rng = np.random.default_rng([int(1e3 * high), *layers])
    return rng.uniform(low, high, shape + layers).astype("f4")


def swath(column, value, units="mol m-2"):
    shape = value.shape
    return {
        "PRODUCT/latitude": (PIXEL, uniform(30, 50, shape=shape)),
        "PRODUCT/longitude": (PIXEL, uniform(0, 20, shape=shape)),
        "PRODUCT/time": ("time", [289958400], {"units": "seconds since 2010-01-01 00:00:00"}),
        "PRODUCT/delta_time": (
            PIXEL[:2],
            40_000_000 + 840 * np.arange(shape[1])[None],
            {"units": "milliseconds"},
        ),
        "PRODUCT/qa_value": (PIXEL, np.full(shape, 100, "u1"), {"scale_factor": np.float32(0.01)}),
        f"PRODUCT/{column}": (PIXEL, value, {"units": units}),
        f"PRODUCT/{column}_precision": (PIXEL, value / 100, {"units": units}),
    }


def gas(bottom, top):
    """The moles between two pressures, of a gas whose mixing ratio is 1e-6 × (2 - p / 1e5 Pa)."""
    return 1e-6 * (2 - (bottom + top) / 2e5) * abs(bottom - top) * AIR


def seen(obs):
    """What `observations.retrievals` says that the rows see of that gas."""
    edges = obs["pressure_edges"].values.astype(float)
    air = np.abs(np.diff(edges)) * AIR
    ratio = gas(edges[:, 1:], edges[:, :-1]) / air
    air, kernel = obs["air"].values if "air" in obs else air, obs["kernel"].values
    prior = obs["prior"].values if "prior" in obs else 0
    column = np.nansum(kernel * air * ratio + (1 - kernel) * prior, axis=1)
    return 1e9 * column / air.sum(axis=1) if obs["value"].attrs["units"] == "ppb" else column


def innovations(obs, name):
    """Against a model that has that gas on fine levels, as parts of the values."""
    level = np.arange(0.5, 1020)
    coords = {"level": ("level", level, {"units": "hPa"}), "lat": [25, 55], "lon": [-5, 25]}
    ppb = np.broadcast_to((2000 - level)[:, None, None], (len(level), 2, 2))
    truth = xr.DataArray(ppb, coords, ("level", "lat", "lon"), name, {"units": "ppb"})
    obs["error"][:] = obs["value"] / 100
    used = ga.analyze(truth, obs, ga.OI(ga.Exponential(1, 300))).observations
    return (used["value"] - used["background"]) / used["value"]


def ozone(layers=14, old=False):
    grid = uniform(9e4, 1e5)[..., None] * np.linspace(1, 0.001, layers + 1, dtype="f4") ** 2
    kernel, prior = uniform(0.3, 1.2, layers), uniform(0.005, 0.02, layers)
    value = np.zeros(SHAPE)
    for at in np.ndindex(SHAPE):
        for k in range(at == (0, 0, 0), layers):
            true = gas(grid[at][k], grid[at][k + 1])
            value[at] += prior[at][k] + kernel[at][k] * (true - prior[at][k])
    # The first pixel lacks the lowest layer.
    first = (0, 0, 0)
    kernel[first][0] = np.nan
    if old:
        grid[first], prior[first] = (np.append(a[first][1:], np.nan) for a in (grid, prior))
    else:
        grid[first][0] = grid[first][1]
    return swath("ozone_total_vertical_column", value) | {
        RESULTS + "pressure_grid": (LEVELS, grid, {"units": "Pa"}),
        RESULTS + "averaging_kernel": (LAYERS, kernel),
        RESULTS + "ozone_profile_apriori": (LAYERS, prior, {"units": "mol m-2"}),
    }


def methane():
    surface, kernel = uniform(9e4, 1e5), uniform(0.7, 1.1, 12)
    step, prior, value = (surface - 10) / 12, uniform(0.04, 0.05, 12), np.zeros(SHAPE)
    dry = step[..., None] * AIR * uniform(0.99, 1, 12)
    for at in np.ndindex(SHAPE):
        for k in range(12):
            top = 10 + k * step[at]
            true = gas(top + step[at], top) / (step[at] * AIR) * dry[at][k]
            value[at] += (prior[at][k] + kernel[at][k] * (true - prior[at][k])) / dry[at].sum()
    return swath("methane_mixing_ratio", 1e9 * value, "1e-9") | {
        INPUT + "surface_pressure": (PIXEL, surface),
        INPUT + "pressure_interval": (PIXEL, step),
        INPUT + "methane_profile_apriori": (LAYERS, prior),
        INPUT + "dry_air_subcolumns": (LAYERS, dry),
        RESULTS + "column_averaging_kernel": (LAYERS, kernel),
    }


def carbon_monoxide(metres=1):
    bottom = uniform(9e4, 1e5)[..., None] * np.exp(-np.arange(49, -1, -1, dtype="f4") / 7.5)
    kernel, value = uniform(0.5, 1.3, 50), np.zeros(SHAPE)
    for at in np.ndindex(SHAPE):
        for k in range(50):
            value[at] += kernel[at][k] * gas(bottom[at][k], bottom[at][k - 1] if k else 0)
    return swath("carbonmonoxide_total_column", value) | {
        RESULTS + "pressure_levels": (LAYERS, bottom),
        RESULTS + "column_averaging_kernel": (LAYERS, kernel * metres),
    }


B = np.linspace(1, 0, 35) ** 2
A = 2e4 * np.sqrt(B) * (1 - np.sqrt(B))


def nitrogen_dioxide():
    surface, kernel, last = uniform(9e4, 1e5), uniform(0.3, 2, 34), uniform(12, 20).astype("i4")
    total, own, value = uniform(2, 3), uniform(0.8, 1.5), np.zeros(SHAPE)
    for at in np.ndindex(SHAPE):
        p = A + B * surface[at]
        for k in range(last[at] + 1):
            value[at] += kernel[at][k] * total[at] / own[at] * gas(p[k], p[k + 1])
    return swath("nitrogendioxide_tropospheric_column", value) | {
        "PRODUCT/averaging_kernel": (LAYERS, kernel),
        "PRODUCT/air_mass_factor_total": (PIXEL, total),
        "PRODUCT/air_mass_factor_troposphere": (PIXEL, own),
        "PRODUCT/tm5_tropopause_layer_index": (PIXEL, last),
        "PRODUCT/tm5_constant_a": (("layer", "vertices"), np.c_[A[:-1], A[1:]]),
        "PRODUCT/tm5_constant_b": (("layer", "vertices"), np.c_[B[:-1], B[1:]]),
        INPUT + "surface_pressure": (PIXEL, surface, {"units": "Pa"}),
    }


def on_middles(column, last=None):
    surface, kernel, value = uniform(9e4, 1e5), uniform(0.3, 2, 34), np.zeros(SHAPE)
    a, b = (A[1:] + A[:-1]) / 2, (B[1:] + B[:-1]) / 2
    for at in np.ndindex(SHAPE):
        middle = a + b * surface[at]
        p = [surface[at], *np.sqrt(middle[1:] * middle[:-1]), 0]
        for k in range(34 if last is None else last + 1):
            value[at] += kernel[at][k] * gas(p[k], p[k + 1])
    top = {INPUT + "tm5_tropopause_layer_index": (PIXEL, np.full(SHAPE, last))} if last else {}
    return swath(column, value) | {
        RESULTS + "averaging_kernel": (LAYERS, kernel),
        INPUT + "tm5_constant_a": (("time", "layer"), a[None]),
        INPUT + "tm5_constant_b": (("time", "layer"), b[None]),
        INPUT + "surface_pressure": (PIXEL, surface),
        **top,
    }


def notes(obs):
    return "\n".join(text for _, text in obs.encoding["notes"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "make", "version"),
    [
        ("ozone", ozone, "02.04.01"),
        ("ozone", ozone, None),
        ("ozone", lambda: ozone(13), "01.01.08"),
        ("ozone", lambda: ozone(old=True), "01.01.02"),
        ("ch4", methane, "2.9.0"),
        ("co", carbon_monoxide, "2.4.0"),
        ("co", lambda: carbon_monoxide(1000), "1.3.2"),
        ("no2", nitrogen_dioxide, "2.4.0"),
        ("hcho", lambda: on_middles("formaldehyde_tropospheric_vertical_column", 15), "02.04.01"),
        ("so2", lambda: on_middles("sulfurdioxide_total_vertical_column"), "02.04.01"),
    ],
)
def test_the_arrays_see_what_the_product_sees(name, make, version):
    obs = ga.read_observations(write(make(), version))
    assert obs["variable"].values.tolist() == [name] * 6
    assert obs["kernel"].dtype == obs["pressure_edges"].dtype == np.float32
    assert np.isfinite(obs["kernel"]).all()
    np.testing.assert_allclose(seen(obs), obs["value"], rtol=3e-6)
    np.testing.assert_allclose(obs["error"], obs["value"] / 100)
    np.testing.assert_allclose(innovations(obs, name), 0, atol=1e-4)


def test_the_real_methane(real):
    obs = ga.read_observations(real / "instruments/tropomi_ch4_sub.nc4")
    first = [obs[name].item(0) for name in ("lat", "lon", "value", "error")]
    assert first == pytest.approx([23.62566, 19.526854, 1833.2174, 2.430], abs=3e-4)
    assert obs["time"].values[0] == np.datetime64("2019-03-11T11:15:37.519")
    assert obs["quality"].values.tolist() == [0.4] * 3
    assert (obs["qc"] == Flag.SOURCE_FLAG).all()
    assert "7,322 pixels" in notes(obs)
    # The edges, the air and the prior all run downwards.
    np.testing.assert_allclose(obs["air"], np.diff(obs["pressure_edges"]) * AIR, rtol=0.02)
    assert (obs["prior"][:, 0] < 0.9 * obs["prior"][:, -1]).all()


@pytest.mark.long
def test_other_variables_of_the_real_file_have_their_pixels_times(real):
    path = real / "instruments/tropomi_ch4_sub.nc4"
    obs = ga.read_observations(path, variable="water_total_column", where="qa_value>0.3")
    assert obs["time"].values[0] == np.datetime64("2019-03-11T11:15:37.519")
    obs = ga.read_observations(path, variable="methane_mixing_ratio_bias_corrected")
    assert obs["value"].item(0) == pytest.approx(1825.1787)
    assert "kernel" in obs


TIMES = np.datetime64("2019-03-11T11:06:40") + np.timedelta64(840, "ms") * np.arange(3)


@pytest.mark.parametrize("form", ["bare", "since", "by pixel", "texts", "overflowed"])
def test_each_form_of_the_time(form):
    variables = ozone()
    dims, offsets, _ = variables["PRODUCT/delta_time"]
    since = {"units": "milliseconds since 2019-03-11 00:00:00"}
    if form == "since":
        variables["PRODUCT/delta_time"] = (dims, offsets, since)
    elif form == "by pixel":
        variables["PRODUCT/delta_time"] = (PIXEL, offsets[..., None].repeat(2, 2), since)
    elif form != "bare":
        variables["PRODUCT/time_utc"] = (dims, [[f"{time}Z" for time in TIMES]])
        variables["PRODUCT/delta_time"] = (dims, (offsets * 10**6).astype("i4"))
        if form == "texts":
            del variables["PRODUCT/delta_time"]
    assert (ga.read_observations(write(variables))["time"].values == TIMES.repeat(2)).all()


@pytest.mark.parametrize(("make", "rejected"), [(ozone, 2), (nitrogen_dioxide, 4)])
def test_each_product_has_its_threshold(make, rejected):
    variables = make()
    variables["PRODUCT/qa_value"][1][:] = np.reshape([0, 49, 50, 74, 75, 100], SHAPE)
    obs = ga.read_observations(path := write(variables))
    assert obs["quality"].values.tolist() == [0, 0.49, 0.5, 0.74, 0.75, 1]
    assert obs["qc"].values.tolist() == [Flag.SOURCE_FLAG] * rejected + [0] * (6 - rejected)
    assert "qc" not in ga.read_observations(path, source_flags=False)
    assert ga.read_observations(path, where="quality>=0.74").sizes["obs"] == 3


def test_pixels_without_a_value_or_a_kernel_are_left_out():
    variables = ozone()
    variables["PRODUCT/ozone_total_vertical_column"][1][0, 1] = np.nan
    variables[RESULTS + "averaging_kernel"][1][0, 2, 0, 5] = np.nan
    obs = ga.read_observations(write(variables))
    assert obs.sizes["obs"] == 3
    np.testing.assert_allclose(seen(obs), obs["value"], rtol=3e-6)
    assert "2 pixels that have no value" in notes(obs)
    assert "1 pixels whose kernel has gaps" in notes(obs)


def test_a_subset_gives_what_it_has():
    variables = swath("ozone_total_vertical_column", uniform(0.1, 0.2))
    del variables["PRODUCT/qa_value"], variables["PRODUCT/ozone_total_vertical_column_precision"]
    obs = ga.read_observations(write(variables), variable="O3", units="DU", error=5)
    assert not {"kernel", "pressure_edges", "quality", "qc"} & set(obs)
    np.testing.assert_allclose(obs["value"], uniform(0.1, 0.2).ravel() * 2241.15, rtol=1e-4)
    assert all(word in notes(obs) for word in ("sensitivity", "_precision", "not checked"))


@pytest.mark.parametrize("name", [RESULTS + "pressure_grid", "PRODUCT/delta_time"])
def test_a_needed_variable_is_missed(name):
    variables = ozone()
    del variables[name]
    with pytest.raises(ga.InputError, match=rf"TROPOMI level 2 O3, version 2.4.0, .* {name}"):
        ga.read_observations(write(variables))


def test_pressures_in_other_units_are_converted_or_refused():
    variables = ozone()
    dims, grid, _ = variables[name := RESULTS + "pressure_grid"]
    obs = ga.read_observations(write(variables | {name: (dims, grid / 100, {"units": "hPa"})}))
    np.testing.assert_allclose(seen(obs), obs["value"], rtol=3e-6)
    with pytest.raises(ga.InputError, match="layers begin at"):
        ga.read_observations(write(variables | {name: (dims, grid / 100)}, path="other.nc"))


def test_an_unknown_version_and_a_cut_off_file(tmp_path):
    with pytest.raises(ga.InputError, match=r"TROPOMI level 2 O3, version 03.00.00, whose"):
        ga.read_observations(write(ozone(), "03.00.00"))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "s5p.nc").read_bytes()[:9000])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut.nc")


def test_another_sensor_is_not_taken_for_it():
    assert "kernel" not in ga.read_observations(write(ozone(), sensor="UVN"))


def test_reading_takes_little_more_memory_than_the_table():
    shape = (1, 200, 250)
    grid = np.broadcast_to(np.linspace(1e5, 0, 15, dtype="f4"), (*shape, 15))
    variables = swath("ozone_total_vertical_column", uniform(0.1, 0.2, shape=shape)) | {
        RESULTS + "pressure_grid": (LEVELS, grid),
        RESULTS + "averaging_kernel": (LAYERS, uniform(0, 1, 14, shape=shape)),
        RESULTS + "ozone_profile_apriori": (LAYERS, uniform(0, 1, 14, shape=shape)),
    }
    ga.read_observations(path := write(variables))
    tracemalloc.start()
    ga.read_observations(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * np.prod(shape)


def test_error_free_columns_have_no_innovations():
    lat, lon = np.arange(28.0, 53), np.arange(-2.0, 23)
    truth = xr.DataArray(250 + lat[:, None] + 2 * lon, {"lat": lat, "lon": lon}, name="ozone")
    value = (250 + uniform(30, 50) + 2 * uniform(0, 20)) * 4.462e-4
    obs = ga.read_observations(write(swath("ozone_total_vertical_column", value)))
    result = ga.analyze(truth.assign_attrs(units="DU"), obs, ga.OI(ga.Exponential(10, 300)))
    assert abs(result.mean - truth).max() < 1e-3
    assert (result.observations["qc"] == 0).all()

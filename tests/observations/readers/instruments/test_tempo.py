"""TEMPO's columns. The expected ones are plain loops over the products' own formulas."""

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.observations.flags import Flag

PIXEL, SHAPE = ("mirror_step", "xtrack"), (3, 2)
LAYERS = (*PIXEL, "swt_level")
AIR = 1 / (9.80665 * 0.0289644)  # mol m-2 in a pascal
IN_A_MOLE = {"molecules cm-2": 6.02214e19, "DU": 1 / 4.462e-4}
B = np.linspace(1, 0, 73) ** 2
A = 200 * np.sqrt(B) * (1 - np.sqrt(B))


def write(variables, path="tempo.nc", **attrs):
    groups = {}
    for name, variable in variables.items():
        group, own = name.split("/")
        groups.setdefault(group, {})[own] = variable
    xr.Dataset(attrs=attrs).to_netcdf(path)
    for group, own in groups.items():
        xr.Dataset(own).to_netcdf(path, mode="a", group=group)
    return path


def uniform(low, high, *layers):
    return np.random.default_rng([int(1e3 * high), *layers]).uniform(low, high, SHAPE + layers)


def gas(bottom, top):
    """The moles between two pressures, of a gas whose mixing ratio is 1e-9 × p / 1e5 Pa."""
    return 1e-9 * (bottom + top) / 2e5 * abs(bottom - top) * AIR


def seen(obs):
    """What `observations.retrievals` says that the rows see of that gas."""
    edges, kernel = obs["pressure_edges"].values.astype(float), obs["kernel"].values
    prior = obs["prior"].values if "prior" in obs else 0
    column = np.nansum(kernel * gas(edges[:, 1:], edges[:, :-1]) + (1 - kernel) * prior, axis=1)
    return column * IN_A_MOLE[obs["value"].attrs["units"]]


def innovations(obs, name):
    """Against a model that has that gas on fine levels, as parts of the values."""
    level = np.arange(0.5, 1020)
    coords = {"level": ("level", level, {"units": "hPa"}), "lat": [25, 55], "lon": [-105, -75]}
    ppb = np.broadcast_to((level / 1000)[:, None, None], (len(level), 2, 2))
    truth = xr.DataArray(ppb, coords, ("level", "lat", "lon"), name, {"units": "ppb"})
    obs["error"][:] = obs["value"] / 100
    used = ga.analyze(truth, obs, ga.OI(ga.Exponential(1, 300))).observations
    return (used["value"] - used["background"]) / used["value"]


def swath():
    since = {"units": "seconds since 1980-01-06T00:00:00Z"}
    return {
        "geolocation/latitude": (PIXEL, uniform(30, 50)),
        "geolocation/longitude": (PIXEL, uniform(0, 20) - 100),
        "geolocation/time": (PIXEL[0], 1401312192.0 + 3 * np.arange(3), since),
    }


def trace_gas(is_no2):
    surface, weights, prior = uniform(850, 1010), uniform(0.3, 3, 72), uniform(1, 9, 72)
    kelvin, tropopause = uniform(200, 300, 72), uniform(100, 300) * is_no2
    factor, value = np.zeros((2, *SHAPE))
    for at in np.ndindex(SHAPE):
        p = A + B * surface[at]
        below = [k for k in range(72) if (p[k] + p[k + 1]) / 2 >= tropopause[at]]
        warmth = (kelvin[at] - 220) * is_no2
        own = weights[at] * (1 - 0.00316 * warmth + 3.39e-6 * warmth**2)
        factor[at] = sum(own[k] * prior[at][k] for k in below) / prior[at][below].sum()
        value[at] = sum(own[k] * gas(100 * p[k], 100 * p[k + 1]) for k in below) / factor[at]
    name, units = "product/vertical_column" + "_troposphere" * is_no2, {"units": "molecules/cm^2"}
    return swath() | {
        name: (PIXEL, value * 6.02214e19, units),
        f"{name}_uncertainty": (PIXEL, np.full(SHAPE, 1e15), units),
        "support_data/surface_pressure": (PIXEL, surface, {"units": "hPa", "Eta_A": A, "Eta_B": B}),
        "support_data/scattering_weights": (LAYERS, weights),
        "support_data/gas_profile": (LAYERS, 1e14 * prior),
        "support_data/temperature_profile": (LAYERS, kelvin),
        "support_data/tropopause_pressure": (PIXEL, tropopause, {"units": "hPa"}),
        "support_data/amf" + "_troposphere" * is_no2: (PIXEL, factor),
    }


def ozone():
    surface, efficiency, prior = uniform(700, 1013), uniform(0.3, 1, 11), uniform(5, 60, 11)
    value = np.zeros(SHAPE)
    for at in np.ndindex(SHAPE):
        p = [surface[at], *(1013.25 / 2**k for k in range(1, 11)), 0]
        for k in range(11):
            own = prior[at][k] * (1 if k else (p[0] - p[1]) / p[1])
            true = gas(100 * p[k], 100 * p[k + 1]) * IN_A_MOLE["DU"]
            value[at] += own + efficiency[at][k] * (true - own)
    return swath() | {
        "product/column_amount_o3": (PIXEL, value, {"units": "DU"}),
        "support_data/terrain_pressure": (PIXEL, surface, {"units": "hPA"}),
        "support_data/layer_efficiency": ((*PIXEL, "layer"), efficiency),
        "support_data/a_priori_layer_o3": ((*PIXEL, "layer"), prior),
    }


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "make"),
    [("no2", lambda: trace_gas(True)), ("hcho", lambda: trace_gas(False)), ("ozone", ozone)],
)
def test_the_arrays_see_what_the_product_sees(name, make):
    obs = ga.read_observations(write(make()))
    assert obs["variable"].values.tolist() == [name] * 6
    assert obs["kernel"].dtype == obs["pressure_edges"].dtype == np.float32
    np.testing.assert_allclose(seen(obs), obs["value"], rtol=3e-6)
    assert obs["time"].values[2] == np.datetime64("2024-06-01T21:22:57")
    np.testing.assert_allclose(innovations(obs, name), 0, atol=1e-4)


def test_the_real_subset(real):
    path = real / "instruments/tempo_no2_l2.nc4"
    obs = ga.read_observations(path)
    assert obs.sizes == {"obs": 265_586}
    assert obs["variable"].item(0) == "stratospheric_no2"
    assert obs["value"].mean() == pytest.approx(3.22042e15)
    # The file's time_coverage_start is in UTC, and its clock is 18 s ahead.
    assert obs["time"].values.min().astype("M8[s]") == np.datetime64("2024-06-01T21:22:54")
    assert {"  errors", "  quality", "  kernel"} <= set(dict(obs.encoding["notes"]))
    with pytest.raises(ga.InputError, match="stratospheric_no2"):
        ga.read_observations(path, variable="no2")


def test_flagged_cloudy_and_dark_pixels_are_rejected():
    variables = trace_gas(True) | {
        "product/main_data_quality_flag": (PIXEL, [[0, 1], [2, 0], [0, 0]]),
        "support_data/eff_cloud_fraction": (PIXEL, [[0.1, 0], [0, 0.3], [0, 0]]),
        "geolocation/solar_zenith_angle": (PIXEL, [[60, 0], [0, 0], [75, 0]]),
    }
    obs = ga.read_observations(write(variables))
    assert obs["qc"].values.tolist() == [0, *[Flag.SOURCE_FLAG] * 4, 0]
    assert obs["quality"].values.tolist() == [0, 1, 2, 0, 0, 0]
    assert obs["error"].values.tolist() == [1e15] * 6


def test_kernels_that_do_not_fit_their_prior_are_told():
    variables = trace_gas(True)
    variables["support_data/amf_troposphere"][1][:] *= 1.25
    with pytest.warns(UserWarning, match="see 80% of its own prior"):
        ga.read_observations(write(variables))


@pytest.mark.parametrize("name", ["surface_pressure", "temperature_profile", "amf_troposphere"])
def test_weights_need_their_grid(name):
    variables = trace_gas(True)
    del variables[f"support_data/{name}"]
    with pytest.raises(ga.InputError, match=f"TEMPO level 2 NO2, version 3, but lacks .*{name}"):
        ga.read_observations(write(variables, processing_version=3))


def test_an_unknown_version_and_a_cut_off_file(tmp_path):
    with pytest.raises(ga.InputError, match="TEMPO level 2 O3TOT, version 9, whose"):
        ga.read_observations(write(ozone(), processing_version=9))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "tempo.nc").read_bytes()[:5000])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut.nc")

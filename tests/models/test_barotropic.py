import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga

RADIUS, ROTATION, DAY = 6.371e6, 7.292115e-5, 86400
SPIN, WAVES = 7.848e-6, 4
WIND = ga.datasets.gfs().isel(time=0, drop=True)[["u", "v"]].astype(float)
MODEL = ga.models.Barotropic(21, dt="30min")
STATE = MODEL.initial(WIND)


def rossby_haurwitz(lat, lon):
    """Williamson et al. (1992), case 6, with the height less a constant."""
    c = np.cos(np.radians(lat))
    s = np.sin(np.radians(lat))
    angle = WAVES * np.radians(lon)
    r = WAVES
    a = SPIN / 2 * (2 * ROTATION + SPIN) * c**2 + SPIN**2 / 4 * c ** (2 * r - 2) * (
        (r + 1) * c**4 + (2 * r**2 - r - 2) * c**2 - 2 * r**2
    )
    b = (
        2
        * (ROTATION + SPIN)
        * SPIN
        / ((r + 1) * (r + 2))
        * c**r
        * (r**2 + 2 * r + 2 - (r + 1) ** 2 * c**2)
    )
    d = SPIN**2 / 4 * c ** (2 * r) * ((r + 1) * c**2 - r - 2)
    return {
        "u": RADIUS * SPIN * (c + c ** (r - 1) * (r * s**2 - c**2) * np.cos(angle)),
        "v": -RADIUS * SPIN * r * c ** (r - 1) * s * np.sin(angle),
        "vorticity": SPIN * s * (2 - c**r * (r**2 + 3 * r + 2) * np.cos(angle)),
        "streamfunction": RADIUS**2 * SPIN * s * (c**r * np.cos(angle) - 1),
        "height": RADIUS**2 / 9.80665 * (a + b * np.cos(angle) + d * np.cos(2 * angle)),
    }


@pytest.mark.parametrize("truncation", [21, 42, 85])
def test_a_rossby_haurwitz_wave_moves_at_its_speed(truncation):
    model = ga.models.Barotropic(truncation)
    grid = ga.make_grid(lon=(-180, 180), step=3)[::-1]
    start = xr.Dataset(rossby_haurwitz(grid["lat"].drop_attrs(), grid["lon"].drop_attrs()))[
        ["u", "v"]
    ]
    span = DAY * (21 / truncation) ** 2
    speed = (WAVES * (3 + WAVES) * SPIN - 2 * ROTATION) / ((1 + WAVES) * (2 + WAVES))
    lat, lon = np.random.default_rng(0).uniform([-90, -180], [90, 360], (50, 2)).T
    found = model.at(model(model.initial(start), 0, span), lat, lon)
    for name, expected in rossby_haurwitz(lat, lon - np.degrees(speed * span)).items():
        apart = found[name].values - expected
        assert np.ptp(apart) < 1e-8 * np.abs(expected).max()
        assert name == "height" or np.abs(apart).max() < 1e-8 * np.abs(expected).max()


@pytest.mark.parametrize("truncation", [21, 42])
def test_energy_and_enstrophy_are_kept(truncation):
    model = ga.models.Barotropic(truncation)
    before, after = (
        model.fields(x) for x in (model.initial(WIND), model(model.initial(WIND), 0, DAY))
    )
    for invariant in (lambda f: f["u"] ** 2 + f["v"] ** 2, lambda f: f["vorticity"] ** 2):
        assert_allclose(ga.area_mean(invariant(after)), ga.area_mean(invariant(before)), rtol=1e-6)
    assert_allclose(model.energy(after), ga.area_mean(after["u"] ** 2 + after["v"] ** 2) / 2)


def test_the_wind_at_a_pole_is_one_vector():
    pole = MODEL.fields(STATE, ga.make_grid(step=30)).sel(lat=90)
    vector = (pole["u"] + 1j * pole["v"]) * np.exp(1j * np.radians(pole["lon"]))
    near = MODEL.at(STATE, 89.999, 0)
    assert_allclose(vector, complex(near["u"].item(), near["v"].item()), atol=0.01)


def test_hyperdiffusion_damps_the_smallest_wave_by_e():
    wave = 1e-12 * (
        0 * STATE
        + np.polynomial.Legendre.basis(21)(np.sin(np.radians(STATE["lat"].values[:, None])))
    )
    assert_allclose(
        ga.models.Barotropic(21, hyperdiffusion="6h")(wave, 0, DAY / 4), wave / np.e, atol=1e-20
    )


def flat(state):
    return (state.to_dataarray() if isinstance(state, xr.Dataset) else state).values.ravel()


@pytest.mark.parametrize("state", [STATE, WIND])
def test_tangent_and_adjoint(state):
    model = ga.models.Barotropic(21, "30min", hyperdiffusion="12h")
    change, weights = (abs(state).max() * np.sin(k * state / abs(state).max()) for k in (30, 77))
    linear = model.tangent(state, change, 0, DAY / 2)

    def rest(size):
        return np.linalg.norm(
            flat(
                model(state + size * change, 0, DAY / 2) - model(state, 0, DAY / 2) - size * linear
            )
        )

    assert rest(1e-3) / rest(1e-4) == pytest.approx(100, rel=0.01)
    assert flat(weights) @ flat(linear) == pytest.approx(
        flat(model.adjoint(state, weights, 0, DAY / 2)) @ flat(change), rel=1e-10, abs=0
    )


def test_the_leading_singular_vector_grows_by_its_value():
    vectors = MODEL.singular_vectors(STATE, 0, DAY / 2, count=2)
    assert_allclose(MODEL.energy(vectors), 1)
    apart = (MODEL(1e-4 * vectors + STATE, 0, DAY / 2) - MODEL(STATE, 0, DAY / 2)) / 1e-4
    assert_allclose(MODEL.energy(apart) ** 0.5, vectors["growth"], rtol=1e-4)
    bred = ga.bred_vectors(STATE, 1e-3 * vectors, MODEL, [0, DAY / 2])
    assert_allclose(bred["growth"], vectors["growth"], rtol=1e-3)
    assert_allclose(MODEL.energy(bred), 1e-6)
    assert vectors["growth"][0] > vectors["growth"][1] > 1.2


@pytest.mark.long
def test_a_large_ensembles_variance_approaches_the_ekfs():
    model = ga.models.Barotropic(8, "1h")
    state, covariance = model.initial(WIND), model.covariance(0.3, 1200)
    lat, lon = np.random.default_rng(0).uniform([0, 0], [70, 360], (30, 2)).T
    network = ga.make_observations(np.nan, lat, lon, 0.3, variable=["u", "v"] * 15)
    options = {"times": [0, DAY / 2, DAY], "operators": model.operators}
    exact = ga.expected_error(state, network, ga.EKF(covariance), model, **options).variance

    def apart(members):
        draws = xr.DataArray(
            np.random.default_rng(0).normal(size=(members, 80)), dims=("member", "mode")
        )
        ensemble = state + draws @ covariance.perturbations.rename(member="mode")
        return float(
            abs(
                ga.expected_error(ensemble, network, ga.LETKF(), model, **options).variance / exact
                - 1
            ).mean()
        )

    assert apart(3000) < min(0.04, apart(100) / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.initial(WIND.sel(lat=slice(0, 90))), "global"),
        (lambda: MODEL.initial(WIND.sel(lon=slice(0, 200))), "global"),
        (lambda: MODEL.initial(WIND.where(WIND["u"] < 40)), "gaps"),
        (lambda: MODEL.initial(WIND["u"]), "needs u and v"),
        (lambda: ga.models.Barotropic(42)(STATE, 0, 1), "cannot hold T42"),
        (lambda: ga.models.Barotropic(21, "12h")(STATE, 0, DAY), "unstable.*dt="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.InputError, match=message):
        call()


def test_only_the_wind_is_perturbed_and_in_the_states_units():
    state = WIND.assign(
        u=(3.6 * WIND["u"]).assign_attrs(units="km h-1"), height=0 * WIND["u"].drop_attrs() + 5500
    )
    vectors = MODEL.singular_vectors(WIND.assign(height=state["height"]), 0, 1800)
    ensemble = ga.ensemble_from(state, vectors)
    assert (ensemble["height"] == 5500).all()
    assert_allclose(ensemble["u"][0] - state["u"], 3.6 * vectors["u"][0], atol=1e-9)


def test_what_is_not_this_flow_is_refused():
    with pytest.raises(ga.InputError, match="relative vorticity"):
        MODEL.fields(ga.datasets.gfs()["absolute_vorticity"])
    obs = ga.make_observations(5, 40, 10, 3, variable="u", level=[200, 500])
    with pytest.raises(ga.InputError, match="at 500"):
        MODEL.operators["u"](STATE.assign_coords(level=500), obs)

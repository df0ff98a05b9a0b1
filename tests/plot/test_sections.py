from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import FillBetweenPolyCollection, PathCollection
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, terrain
from tests.meshes import spiral
from tests.plot.test_maps import drawn

PATH = (30, 84), (38, 84)
COLUMN = terrain.PRESSURE[:, 2, 2] / 100  # at 34°N, 84°E
ALTITUDE = 7000 * np.log(1e5 / terrain.PRESSURE)
GROUND = 7000 * np.log(1e5 / terrain.PS.values)


@pytest.fixture(scope="module")
def result():
    prior = terrain.ozone(6).assign_coords(
        altitude=(("lev", "lat", "lon"), ALTITUDE, {"units": "m"}),
        orog=(("lat", "lon"), GROUND, {"units": "m"}),
    )
    obs = ga.make_observations(
        [55, 45, 500, 50], 34, [84, 84, 84, 90], 2, level=[400, 200, 300, 400], level_units="hPa"
    )
    return ga.analyze(prior, obs, ga.LETKF(), checks=[ga.BackgroundCheck()])


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_a_profile_has_the_columns_own_values_and_pressures(result):
    ax, here = ga.plot.profile(result, 34, 84), {"lat": 34, "lon": 84}
    mean, background = result.mean.sel(here), terrain.ozone(6).mean("member").sel(here)
    assert_allclose(lines(ax)["analysis"][:, ::-1], [mean, COLUMN])
    assert_allclose(lines(ax)["background"][:, ::-1], [background, COLUMN])
    band = drawn(ax, FillBetweenPolyCollection)[0].get_paths()[0].vertices
    assert_allclose(band[:, 0].max(), (mean + result.variance.sel(here) ** 0.5).max())
    assert_allclose(ax.containers[0][0].get_xydata(), [[55, 400], [45, 200]])
    assert_allclose(lines(ax)["not used, off the scale"][:, 0], [ax.get_xlim()[1], 300])
    assert ax.yaxis_inverted() and ax.get_yscale() == "log"


@pytest.mark.parametrize("show", ["increment", "variance"])
def test_a_profile_of_the_increment_or_variance_by_height(result, show):
    ax = ga.plot.profile(result, 34, 84, show=show, top="50 km")
    expected = getattr(result, show).sel(lat=34, lon=84), ALTITUDE[:, 2, 2] / 1000
    (line,) = (line for line in ax.lines if line.get_marker() == ".")
    assert_allclose(line.get_xydata().T[:, ::-1], expected)


def test_contours_of_the_pressure_itself_are_level_over_the_mountain():
    field = terrain.ozone().copy(data=terrain.PRESSURE / 100)
    ax = ga.plot.section(field, *PATH, levels=[200, 400])
    x, y = drawn(ax, ContourSet)[0].get_paths()[1].vertices.T
    y = y[(x > 0) & (x < x.max())]  # the band is closed along the frame
    assert_allclose(np.minimum(abs(y - 200), abs(y - 400)), 0, atol=1e-6)
    assert_allclose(ax.get_xlim(), [0, 6371 * np.radians(8)])


@pytest.mark.parametrize(
    ("top", "ground", "y"),
    [
        ("100 hPa", terrain.PS.values[2, 2] / 100, np.array([400, 200])),
        ("15 km", GROUND[2, 2] / 1000, 7 * np.log(1000 / np.array([400, 200]))),
    ],
)
def test_a_section_places_terrain_and_observations_on_either_axis(result, top, ground, y):
    ax = ga.plot.section(result, *PATH, top=top, within="100 km")
    dots, crosses = drawn(ax, PathCollection)
    assert_allclose(dots.get_offsets().T, [[6371 * np.radians(4)] * 2, y])
    assert len(crosses.get_offsets()) == 1 and ax.get_ylim()[1] == float(top.split()[0])
    outline = drawn(ax, FillBetweenPolyCollection)[0].get_paths()[0].vertices[:, 1]
    assert_allclose(outline.min() if "hPa" in top else outline.max(), ground, rtol=3e-3)


def test_fixed_levels_on_a_mesh_across_the_pole_and_with_times():
    field = cases.noise(spiral(300), time=[0, 1], depth=[5.0, 50, 200]) * 0
    field = (field + field["depth"] * field["time"]).chunk(cell=100)
    field["depth"].attrs["units"] = "m"
    ax = ga.plot.section(field, (60, 0), (60, 180), time=1, levels=[20, 100])
    y = drawn(ax, ContourSet)[0].get_paths()[1].vertices[:, 1]
    assert_allclose([y.min(), y.max()], [20, 100])
    assert (ax.get_ylabel(), ax.get_ylim()) == ("depth (m)", (200, 5))


def test_levels_that_cannot_be_placed_are_drawn_by_their_numbers():
    field = cases.noise(cases.region(), level=[1, 2, 3])
    assert ga.plot.profile(field, 40, -90).get_ylim() == (3, 1)
    with pytest.raises(ga.InputError, match=r"pressure of the levels .* is not known"):
        ga.plot.profile(field, 40, -90, top="200 hPa")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": (84, 130), "end": (80, 120)}, "outside the grid"),
        ({"start": (130, 34)}, "a latitude and then a longitude"),
        ({"end": (30, 84)}, "one place"),
        ({"show": "spread"}, "show must be"),
        ({"top": 200}, "with its units"),
        ({"top": "1100 hPa"}, "above that top"),
    ],
)
def test_bad_input_is_refused(result, options, message):
    with pytest.raises(ga.InputError, match=message):
        ga.plot.section(result, **{"start": PATH[0], "end": PATH[1], **options})


def test_a_map_names_a_model_level_and_the_cure_for_a_pressure_works(result):
    with pytest.raises(ga.InputError, match="Nearest to 600 hPa is level=635,"):
        ga.plot.field(result, level=600)
    low, high = terrain.PRESSURE[3].min() / 100, terrain.PRESSURE[3].max() / 100
    title = ga.plot.field(result, level=635).get_title()
    assert title.endswith(f"635 ({low:.0f} to {high:.0f} hPa)") and "model level" in title


def test_the_command_line(result, geoassim):
    result.to_netcdf("out.nc")
    assert geoassim("plot out.nc --section -30,84:38,84 --top 12km -o section.png").code == 0
    assert geoassim("plot out.nc --profile 34,84 --within 50km").code == 0
    assert Path("section.png").exists() and Path("out.png").exists()
    assert "such as 40,-105:42,-88" in geoassim("plot out.nc --section 30,84").err
    assert "only one of" in geoassim("plot out.nc --profile 34,84 --level 3").err


@pytest.mark.filterwarnings("ignore:Unable to decode time")
def test_a_real_profile_over_tibet(real):
    state = ga.open_state(real / "models" / "ccm_hybrid_vinth2p.nc", variable="T")
    value, pressure = ga.plot.profile(state, 32.0919, 90).lines[0].get_xydata()[::-1].T
    assert_allclose(np.interp(np.log(500), np.log(pressure), value), 255.48, atol=0.01)

import socket

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.quiver import Barbs, Quiver
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.plot.labels import pretty_units
from tests import cases

MAPS = {
    "field": ga.plot.field,
    "increment": ga.plot.increment,
    "variance": ga.plot.variance,
    "stations": ga.plot.stations,
    "members": lambda result, **options: ga.plot.members(result, 10, **options),
    "probability": lambda result, **options: ga.plot.probability(result, 10, **options),
}


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *args: pytest.fail("went online"))


@pytest.fixture(scope="module")
def result():
    obs = cases.scattered(variable="$x^$", units="m s-1")
    return ga.analyze(10 + cases.COVARIANCE.sample(cases.region(), 6, seed=0), obs, cases.LETKF)


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def colours_at(ax, lat, lon):
    """The rendered colours, without the lines drawn over the field."""
    for artist in (*ax.collections, *ax.artists):
        artist.set_visible(isinstance(artist, ContourSet) and artist.filled)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
    x, y = ax.transData.transform(
        ax.projection.transform_points(ccrs.PlateCarree(), lon, lat)[:, :2]
    ).T
    return image[y.astype(int), x.astype(int)]


@pytest.mark.long
@pytest.mark.parametrize("draw", MAPS.values(), ids=MAPS)
@pytest.mark.parametrize("projection", ["own", None, ccrs.Orthographic(-90, 40)])
def test_each_map_returns_its_axes_and_keeps_text_as_text(result, draw, projection):
    given = None if projection == "own" else plt.figure().add_subplot(projection=projection)
    ax = draw(result, ax=given)
    assert given is None or ax is given
    assert drawn(ax, ContourSet | PathCollection)
    ax.figure.canvas.draw()


def test_colour_bars_have_units_and_contours_have_labels(result):
    assert ga.plot.field(result).figure.axes[1].get_ylabel() == "$x^$ (m s⁻¹)"
    ax = ga.plot.variance(result)
    assert ax.figure.axes[1].get_ylabel() == "$x^$ error variance (m² s⁻²)"
    filled, lines = drawn(ax, ContourSet)
    assert lines.labelTexts
    assert {round(float(t.get_text()), 9) for t in lines.labelTexts} <= set(filled.levels.round(9))


def test_stations_share_the_fields_scale(result):
    ax = ga.plot.field(result.mean)
    obs = cases.scattered(units="km h-1")
    (dots,) = drawn(ga.plot.stations(obs, ax=ax), PathCollection)
    (filled,) = drawn(ax, ContourSet)
    assert dots.norm is filled.norm
    assert_allclose(dots.get_array(), obs["value"] / 3.6)


def test_a_station_has_the_colour_of_the_field_at_its_value():
    ramp = cases.region() + cases.region()["lat"]
    obs = ga.make_observations([33.1, 47.2], [33.1, 47.2], -91.3, 1)
    ax = ga.plot.stations(obs, ax=ga.plot.field(ramp, levels=[35, 40, 45, 48]))
    (dots,) = drawn(ax, PathCollection)
    assert_allclose(
        colours_at(ax, obs["lat"], -91.3), 255 * dots.to_rgba(obs["value"].values)[:, :3], atol=1
    )


@pytest.mark.parametrize("first", [0, -180, 2.5])
def test_a_global_field_has_no_seam(first):
    grid = ga.make_grid(lon=(first, first + 355), step=5)
    ax = ga.plot.field(grid + np.cos(np.radians(grid["lat"])))
    assert (colours_at(ax, 40, np.arange(-179, 179, 0.1)).min(axis=1) < 200).all()


@pytest.mark.parametrize("lons", [np.r_[170:181, -179:-169], np.r_[170:191]])
def test_a_region_across_the_date_line_is_one_piece(lons):
    state = xr.DataArray(np.tile(np.arange(21.0), (11, 1)), {"lat": np.arange(11), "lon": lons})
    ax = ga.plot.field(state)
    assert np.ptp(ax.get_xlim()) == pytest.approx(20 * 111.32e3, rel=0.01)
    green = colours_at(ax, 5, np.arange(170.55, 190, 0.1))[:, 1].astype(int)
    assert (np.diff(green) >= 0).all()
    assert ga.plot.field(state, ax=plt.figure().add_subplot()).get_xlim() == pytest.approx(
        (170, 190)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("lat", "projection"), [((60, 90), ccrs.NorthPolarStereo), ((-88, -50), ccrs.SouthPolarStereo)]
)
def test_polar_regions(lat, projection):
    ax = ga.plot.field(cases.noise(ga.make_grid(lat=lat, step=2)))
    assert isinstance(ax.projection, projection)
    assert (
        colours_at(ax, np.sign(lat[0]) * np.array([90, 89, 70]), [0, 100, 359]).min(axis=1) < 200
    ).all()


def test_a_flow_over_the_pole_has_parallel_arrows():
    grid = ga.make_grid(lat=(80, 90), step=2.5)
    lon = np.radians(grid["lon"])
    ax = ga.plot.wind(xr.Dataset({"u": grid - np.sin(lon), "v": grid - np.cos(lon)}))
    (arrows,) = drawn(ax, Quiver)
    # The flow is towards longitude 0, which is down on this map.
    assert_allclose(arrows.U, 0, atol=0.02)
    assert_allclose(arrows.V, -1, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("value", [0, 60, np.nan])
@pytest.mark.parametrize("grid", [cases.region(), ga.make_grid(step=30)])
def test_constant_and_empty_fields(value, grid):
    with pytest.warns(ga.GeoassimWarning):
        result = ga.analyze((grid + value).expand_dims(member=3), cases.scattered(0), cases.LETKF)
    for name, draw in MAPS.items():
        if name != "stations":
            assert draw(result).get_title()
    ga.plot.summary(result).canvas.draw()


def test_the_default_layer_is_the_one_that_changed_most():
    background = cases.noise(cases.region(), level=[850.0, 500.0])
    background["level"].attrs["units"] = "hPa"
    result = ga.analyze(background, cases.scattered(level=500), cases.OI)
    assert ga.plot.field(result).get_title() == "Analysis, 500 hPa"
    assert not len(drawn(ga.plot.field(result, level=850), PathCollection)[0].get_offsets())
    with pytest.raises(ga.InputError, match="850, 500"):
        ga.plot.field(result, level=300)


def test_units_are_typeset():
    typeset = {
        "m**2 s**-2": "m² s⁻²",
        "ppb^2": "ppb²",
        "ug/m3": "µg/m³",
        "1e-9": "1e-9",
        "degC": "°C",
    }
    assert {units: pretty_units(units) for units in typeset} == typeset


@pytest.mark.long
def test_close_ups_over_another_field_and_barbs():
    flow = ga.datasets.gfs().isel(time=0)
    extent = 160, -160, 20, 50
    ax = ga.plot.variance(flow["total_ozone"], over=flow["height"], extent=extent)
    filled, lines = drawn(ax, ContourSet)
    assert np.ptp(ax.get_xlim()) == pytest.approx(40 * 111.32e3, rel=0.04)
    assert filled.levels.max() < 1000 < lines.levels.min()
    uniform = flow.assign(u=0 * flow["u"] + 10, v=0 * flow["v"])
    assert_allclose(
        drawn(ga.plot.wind(uniform, extent=extent, barbs=True), Barbs)[0].u, 19.438, atol=0.01
    )

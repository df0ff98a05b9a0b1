import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.dates import date2num

import geoassim as ga

START = np.datetime64("2020-09-21T13:00")
GREY = to_rgba("0.68")
BANDS = {"levels": [0, 10, 20], "cmap": "bwr"}
BLUE, RED = to_rgba("blue"), to_rgba("red")
OI = ga.OI(ga.Exponential(10, "200 km", vertical=0.3))


def pixels(count=200):
    """5 in the west and 15 in the east, flagged in the north, and with a hole in the middle."""
    lat, lon = (
        x.ravel() for x in np.meshgrid(np.linspace(30, 40, count), np.linspace(0, 10, count))
    )
    value = np.where(np.hypot(lat - 35, lon - 5) < 1, np.nan, np.where(lon < 5, 5, 15))
    obs = ga.make_observations(value, lat, lon, 1, variable="$o_3$", units="ppb")
    return obs.assign(qc=("obs", np.where(lat > 39, 10, 0)))


def lidar(minutes=(0, 10, 20, 30, 120, 130), **more):
    """5 below 2 km and 15 above, flagged at the second time."""
    at, height = (
        x.ravel() for x in np.meshgrid(minutes, np.arange(500.0, 3500, 50), indexing="ij")
    )
    columns = {"profile": at, "station": "$x$", "pressure": 1000 * np.exp(-height / 8000)} | more
    return ga.make_observations(
        np.where(height < 2000, 5, 15),
        *(35, 5, 1),
        variable="ozone",
        time=START + at.astype("m8[m]"),
        level=height,
        level_units="m",
        qc=np.where(at == 10, 10, 0),
        **{name: column for name, column in columns.items() if column is not None},
    )


def sonde(count=400):
    share = np.linspace(0, 1, count)
    return ga.make_observations(
        *(60 + 20 * share, 35, 2 + 3 * share, 3),
        variable="ozone",
        level=900 - 600 * share,
        level_units="hPa",
        station="$x$",
        profile=0,
    )


@pytest.fixture
def background():
    grid = ga.make_grid((30, 40), (0, 10), 1).expand_dims(pressure=[1000, 850, 700, 500, 250])
    grid["pressure"].attrs["units"] = "hPa"
    return (grid + 50 + 2 * grid["lon"]).rename("ozone")


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y)).astype(int)
    return pytest.approx(tuple(picture[len(picture) - row, column] / 255), abs=0.01)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_swath_colours_each_place_by_its_pixels():
    ax = ga.plot.swath(pixels(), ax=plt.figure().add_subplot(), **BANDS)
    places = (2, 32), (8, 32), (5, 39.5), (5, 35), (-0.3, 35)
    assert [colour_at(ax, *one) for one in places] == [BLUE, RED, GREY, (1,) * 4, (1,) * 4]
    assert legend_of(ax) == ["not used"] and len(ax.images) == 1
    assert not ax.figure.axes[-1].yaxis.label.get_parse_math()


def test_a_close_up_on_a_projection_is_in_its_place():
    import cartopy.crs as ccrs

    ax = ga.plot.swath(pixels(), extent=(3, 9, 31, 36), **BANDS)
    for lon, colour in ((4.5, BLUE), (5.5, RED)):
        assert (
            colour_at(ax, *ax.projection.transform_point(lon, 32.4, ccrs.PlateCarree())) == colour
        )


@pytest.mark.parametrize(("show", "less"), [("innovation", "background"), ("residual", "analysis")])
def test_a_swath_of_departures(background, show, less):
    obs = ga.make_observations([70, 40], [33, 36], [2, 7], 5, variable="ozone")
    result = ga.analyze(background.isel(pressure=0, drop=True), obs, ga.OI(ga.Exponential(9, 200)))
    ax, rows = ga.plot.swath(result, show=show), result.observations
    np.testing.assert_allclose(ax.collections[-1].get_array(), rows["value"] - rows[less])
    with pytest.raises(ga.InputError, match=f"less the {less}, which these observations lack"):
        ga.plot.swath(obs, show=show)


def test_many_observations_leave_a_field_in_sight(background, tmp_path):
    obs = pixels(3).isel(obs=[0]).drop_vars("variable")
    result = ga.analyze(background.isel(pressure=0, drop=True), obs, ga.OI(ga.Exponential(9, 200)))
    many = pixels().drop_vars("variable")
    many = many.assign(background=many["value"] + 1, analysis=many["value"], spread=many["error"])
    ax = ga.plot.field(dataclasses.replace(result, observations=many))
    assert sum(len(one.get_offsets()) for one in ax.collections) < 2500
    assert legend_of(ax) == ["a sample of the 34,760 used", "a sample of the 4,000 not used"]
    assert len(ga.plot.stations(many).images) == 1


@pytest.mark.long
@pytest.mark.parametrize("profile", [{}, {"profile": None}])
def test_a_curtain_has_its_values_flags_and_gaps(profile):
    ax = ga.plot.curtain(lidar(**profile), **BANDS)
    spots = (0, 1900), (0, 2100), (10, 1000), (75, 1000), (122, 1000)
    found = [colour_at(ax, date2num(START + np.timedelta64(at, "m")), y) for at, y in spots]
    assert found == [BLUE, RED, GREY, (1,) * 4, BLUE]
    assert ax.get_ylabel() == "altitude (m)"
    ax = ga.plot.curtain(lidar(**profile), top="700 hPa", **BANDS)
    assert ax.get_ylim()[1] == pytest.approx(700) and colour_at(ax, date2num(START), 750) == RED
    assert "are above the top" in ax.get_title(loc="left")


def test_a_curtain_along_an_orbit_has_positions():
    obs = lidar(range(0, 60, 2), station=None, profile=None)
    ax = ga.plot.curtain(obs.assign(lat=(obs["time"] - START) / np.timedelta64(1, "m")))
    assert ax.child_axes[0].get_xticklabels()[0].get_text() == "2°N\n5°E"


def test_what_is_no_curtain_is_refused():
    two = ga.join_observations([lidar(), lidar(station="b")])
    for obs, message in ((two, "station=b"), (pixels(3), "no levels"), (sonde(), "times")):
        with pytest.raises(ga.InputError, match=message):
            ga.plot.curtain(obs)
    with pytest.raises(ga.InputError, match="have no pressure"):
        ga.plot.curtain(lidar(pressure=None), top="500 hPa")


def test_a_bare_sonde_is_a_line_with_a_band():
    ax = ga.plot.profile(obs := sonde(3000))
    line = ax.collections[-1].get_segments()[0][::-1]
    np.testing.assert_allclose(line.T, [obs["value"], obs["level"]])
    assert ax.get_ylabel() == "pressure (hPa)" and not ax.containers
    assert not ax.title.get_parse_math()
    with pytest.raises(ga.InputError, match="no observation within 50 km of 0°N, 0°E"):
        ga.plot.profile(obs, 0, 0)


def test_a_drifting_sonde_is_drawn_whole_with_the_background_along_its_path(background):
    result = ga.analyze(background, sonde(8), OI)
    ax, rows = ga.plot.profile(result), result.observations
    assert "35°N, 2°E" in ax.get_title() and "background along the path" in legend_of(ax)
    np.testing.assert_allclose(ax.containers[0][0].get_xdata(), rows["value"])
    np.testing.assert_allclose(ax.collections[2].get_segments()[0][::-1, 0], 50 + 2 * rows["lon"])
    means = dataclasses.replace(result, observations=rows.assign(count=rows["qc"] * 0 + 100))
    assert legend_of(ga.plot.profile(means))[-1].endswith("means of 800 values")


def test_heights_are_drawn_by_their_pressures_where_the_field_has_only_those(background):
    result = ga.analyze(background, sonde(8), OI)
    rows = result.observations
    rows = rows.assign(pressure=rows["level"], level=("obs", np.arange(8) * 1e3, {"units": "m"}))
    ax = ga.plot.profile(dataclasses.replace(result, observations=rows))
    np.testing.assert_allclose(ax.containers[0][0].get_ydata(), rows["pressure"])


def test_the_command_chooses_the_figure_that_suits():
    from geoassim.plot.overview import kind_for

    limb = lidar(station=None, profile=None)
    limb = limb.assign(lat=(limb["time"] - START) / np.timedelta64(2, "m"))
    tables = pixels(9), lidar(), limb, sonde(), sonde().drop_vars(["profile", "station"])
    assert list(map(kind_for, tables)) == ["swath", "curtain", "curtain", "profile", "profile"]


def test_the_command_draws_observations(geoassim, background, tmp_path):
    table = "lat,lon,time,altitude (m),ozone (ppb)\n" + "".join(
        f"35,5,2020-01-01T0{hour}:00,{z},{40 + hour}\n" for hour in range(6) for z in (500, 900)
    )
    (tmp_path / "tower.csv").write_text(table)
    for options in ("", "--top 1km", "--profile 35,5", "--observations swath --level 500"):
        assert geoassim(f"plot tower.csv {options}").code == 0
    assert (tmp_path / "tower.png").exists()
    assert "go with the fields" in geoassim("plot tower.csv --report a.html").err
    assert "takes swath" in geoassim("plot tower.csv --observations map").err
    ga.analyze(background, sonde(8), OI).to_netcdf(tmp_path / "out.nc")
    assert geoassim("plot out.nc --observations profile").code == 0
    assert "go with a file of observations" in geoassim("plot out.nc --where a=1").err


def test_values_at_one_place_are_averaged_in_one_unit():
    parts = [ga.make_observations(v, 35, 5, units=u) for v, u in ((50, "ppb"), (0.06, "ppm"))]
    ax = ga.plot.swath(ga.join_observations(parts))
    np.testing.assert_allclose(ax.collections[-1].get_array(), [55])
    with pytest.raises(ga.InputError, match="Dataset"):
        ga.plot.swath(xr.DataArray([1]))

import numpy as np
import pytest

import geoassim as ga
from tests.wind_files import innovations, swath, true_state


def read(data, **options):
    data.to_netcdf("swath.nc", format="NETCDF3_CLASSIC")
    return ga.read_observations("swath.nc", **options)


def test_the_real_orbit(real):
    table = ga.read_observations(real / "instruments/ascat_l2_25km.nc").to_dataframe()
    u, v = (table[table["variable"] == name] for name in "uv")
    assert [u["value"].iloc[0], v["value"].iloc[0]] == pytest.approx([-2.4603, -0.8712], abs=1e-4)
    assert (len(u), (u["qc"] == 10).sum()) == (38780, 302)
    assert u["value"][u["lat"].between(-60, -40)].mean() == pytest.approx(8.025, abs=1e-3)
    assert str(u["time"].iloc[0]) == "2015-07-02 08:42:00"


@pytest.mark.parametrize("name", [None, "height", "heightAboveGround"])
@pytest.mark.parametrize("is_axis", [False, True])
def test_innovations_are_zero_at_10_m_and_with_no_level(name, is_axis):
    state = true_state()
    if name:
        state = state.assign_coords({name: ((), 10.0, {"units": "m", "standard_name": "height"})})
        state = state.expand_dims(name) if is_axis else state
    obs = read(swath(), variable="wind")
    assert (obs["level"].attrs["units"], set(obs["error"].values)) == ("m above ground", {2})
    assert innovations(state, obs).max() < 1e-9


def test_the_winds_can_be_put_on_the_lowest_level():
    obs = read(swath(), columns={"level": ""}, level="surface")
    assert innovations(true_state([1000.0, 500.0]), obs).max() < 1e-9


def test_only_the_manuals_flags_reject():
    data = swath()
    data["wvc_quality_flag"][0] = [2**9, 2**16, 2**17]
    data["wvc_quality_flag"][1, 0] = 2**18
    data["wind_speed"][-1] = np.nan
    assert read(data, variable="u")["qc"].values.tolist() == [0, 10, 10, 10, 0, 0, 0, 0, 0]
    assert "qc" not in read(data.drop_vars("wvc_quality_flag"), source_flags=False)


def test_the_sense_is_the_files_own():
    data = swath()
    expected = read(data)["value"].values
    data["wind_dir"].attrs["standard_name"] = "wind_from_direction"
    with pytest.raises(ga.InputError, match="says both"):
        read(data)
    del data.attrs["comment"]
    assert read(data)["value"].values == pytest.approx(-expected)
    del data["wind_dir"].attrs["standard_name"]
    assert "where the wind goes" in dict(read(data).encoding["notes"])["Assumed"]


def test_speeds_stay_choosable():
    data = swath()
    for name in ("wind_speed", "model_speed"):
        assert read(data, variable=name)["value"].values == pytest.approx(data[name].values.ravel())


def test_what_cannot_be_read(tmp_path):
    with pytest.raises(ga.InputError, match=r"scatterometer.*version 9100.*4xxx"):
        read(swath().assign_attrs(software_identification_wind=9100))
    with pytest.raises(ga.InputError, match=r"scatterometer.*3301, but lacks wind_dir"):
        read(swath().drop_vars("wind_dir"))
    read(swath())
    (tmp_path / "cut.nc").write_bytes((tmp_path / "swath.nc").read_bytes()[:-50])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut.nc")

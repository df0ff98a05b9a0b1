"""Each real model file goes through inspect, analyze and plot as it is."""

import numpy as np
import pandas as pd
import pytest

import geoassim as ga
from geoassim.grids.grid import Grid

# The field, the level of its observations, and further options.
FILES = {
    "cmaq_ozone_lcc.ncf": ("O3", {}, "--time 2001-07-01T01:00"),
    "wrfchem_column_o3_boston.nc": ("o3", {"pressure_hPa": 970}, "--vertical 300m"),
    "wrfout_lambert_cropped.nc": ("U", {"pressure_hPa": 400}, "--time 2005-09-21T03:00"),
    "wrfout_mercator.nc": ("T2", {}, "--time 2005-08-28T15:00"),
    "nam_awp211_uvt.grib2": ("u", {"pressure_hPa": 250}, ""),
    "ccm_hybrid_vinth2p.nc": ("T", {"pressure_hPa": 500}, "--time 0049-12-17"),
    "ifs_model_levels.grib": ("t", {"pressure_hPa": 500}, ""),
    "cams_eac4_ozone_model_levels.nc": ("go3", {}, "--level 23 --time FIRST"),
    "geoschem_speciesconc.nc4": ("SpeciesConc_O3", {}, "--level surface"),
    "cf_laea_xy_only.nc": ("air_temperature", {}, ""),
    "reduced_gg.grib": ("u10", {}, ""),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Unable to decode time")
@pytest.mark.parametrize("name", FILES)
def test_from_the_file_to_a_map(name, real, geoassim):
    (variable, level, options), path = FILES[name], real / "models" / name
    listed = geoassim(f"inspect {path}")
    assert listed.code == 0 and variable in listed.out

    field = ga.open_state(path, variable=variable)
    if "FIRST" in options:
        options = options.replace("FIRST", str(field["time"].values[0])[:16])
    grid = Grid.of(field.isel(Time=1) if "wrfout" in name else field)
    inner = tuple(slice(1, -1) if size > 2 else slice(None) for size in grid.shape)
    lat, lon = grid.lat[inner].ravel(), grid.lon[inner].ravel()
    at = np.random.default_rng(0).permutation(len(lat))[:12]
    value, std = float(field.mean()), float(field.std()) / 2
    table = {"lat": lat[at], "lon": lon[at], variable: value, **level}
    pd.DataFrame(table).to_csv("obs.csv", index=False)
    given = f"--std {std} --length {3 * grid.spacing} --error {std / 4} --no-checks"
    done = geoassim(f"analyze obs.csv --background {path} {given} {options} -o a.nc")
    assert done.code == 0, done.err

    rows = ga.open_analysis("a.nc").observations.compute()
    before, after = (abs(rows[n] - rows["value"]).mean() for n in ("background", "analysis"))
    assert not rows["qc"].any() and after < before / 2
    assert geoassim("plot a.nc").code == 0


def test_a_file_too_small_for_a_map_is_still_analysed(real, geoassim):
    path = real / "models/cams_regional.nc"
    field = ga.open_state(path, variable="no2_conc")
    assert "2021-06-16" in geoassim(f"inspect {path}").out
    place = {"lat": field["latitude"].values, "lon": field["longitude"].values[:1]}
    pd.DataFrame({**place, "no2_conc": 5}).to_csv("obs.csv", index=False)
    given = "--std 2 --length 20 --error 2"
    assert geoassim(f"analyze obs.csv --background {path} {given} -o a.nc").code == 0
    found = ga.open_analysis("a.nc").mean["no2_conc"].values.flat[0]
    assert found == pytest.approx((5 + field.values.flat[0]) / 2, rel=1e-4)

"""Small stand-ins, in their producers' layouts, for the files that the manual takes as yours."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import geoassim as ga
from tests.observations.readers.instruments import test_arm_doppler_lidar as arm
from tests.observations.readers.instruments import test_tropomi as tropomi


def write_all():
    for write in (stations, members, cmaq, places, wrf_and_lidar, cams_and_tropomi):
        write()


def stations():
    table = pd.read_csv(ga.datasets.path("ozone"))
    days = table.filter(regex="date|time").iloc[:, 0]
    table[days.between("1987-06-18", "1987-06-20")].to_csv("stations.csv", index=False)
    table[days == "1987-06-19"].to_csv("swath.csv", index=False)


def members():
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.5)
    for member in 60 + ga.Exponential(20, 500).sample(grid, members=12, seed=0):
        field = member.rename("ozone").assign_attrs(units="ppb")
        field.to_netcdf(f"member_{int(member.member)}.nc")


def cmaq():
    header = {"GDTYP": 2, "P_ALP": 33.0, "P_BET": 45.0, "P_GAM": -88.0, "XCENT": -88.0}
    header |= {"YCENT": 40.5, "XORIG": -6e5, "YORIG": -6e5, "XCELL": 6e4, "YCELL": 6e4}
    header |= {"SDATE": 1987169, "STIME": 0, "TSTEP": 240000, "NCOLS": 20, "NROWS": 20}
    flags = np.array([[[1987169 + day, 0]] for day in range(3)], "i4")
    ozone = np.broadcast_to(np.linspace(45, 80, 20, dtype="f4")[:, None], (3, 1, 20, 20))
    variables = {
        "TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flags),
        "O3": (("TSTEP", "LAY", "ROW", "COL"), ozone, {"units": "ppbV"}),
    }
    xr.Dataset(variables, attrs=header | {"NLAYS": 1}).to_netcdf("cmaq.nc")
    grid = ga.make_grid(lat=(30, 50), lon=(-100, -75), step=0.5)
    terrain = grid + 250 + 80 * np.sin(grid["lon"]) * np.cos(grid["lat"])
    terrain.rename("elev").assign_attrs(units="m").to_netcdf("terrain.nc")


def places():
    Path("homes.csv").write_text("name,lat,lon\nChicago,41.9,-87.6\nDetroit,42.3,-83.0\n")
    ring = [[-88.3, 41.5], [-87.5, 41.5], [-87.5, 42.2], [-88.3, 42.2], [-88.3, 41.5]]
    county = {
        "type": "Feature",
        "properties": {"GEOID": "17031", "NAME": "Cook"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    collection = {"type": "FeatureCollection", "features": [county]}
    Path("counties.geojson").write_text(json.dumps(collection))


def wrf_and_lidar():
    arm.scan(*arm.PPI).to_netcdf("lidar.cdf", format="NETCDF3_CLASSIC")
    lat, lon = np.meshgrid(36.6 + np.arange(-4, 5) / 8, np.arange(-5, 6) / 6 - 97.5, indexing="ij")
    edges = 300 + np.arange(9) * 400.0
    u, v = (one[None, :, None, None] for one in arm.wind((edges[1:] + edges[:-1]) / 2))
    time, up, north, east = "Time", "bottom_top", "south_north", "west_east"
    geopotential = np.broadcast_to(9.81 * edges[:, None, None], (1, 9, *lat.shape))
    for number in range(10):
        a, b, c = np.random.default_rng(number).normal(0, 1.5, 3)
        variables = {
            "Times": (time, np.array(["2019-10-15_12:00:00"], "S19")),
            "XLAT": ((time, north, east), [lat], {"units": "degree_north"}),
            "XLONG": ((time, north, east), [lon], {"units": "degree_east"}),
            "U": ((time, up, north, f"{east}_stag"), u + np.full((9, 12), a), {"units": "m s-1"}),
            "V": ((time, up, f"{north}_stag", east), v + np.full((10, 11), b), {"units": "m s-1"}),
            "T": ((time, up, north, east), 0 * u + np.full((9, 11), a + c), {"units": "K"}),
            "PHB": ((time, f"{up}_stag", north, east), geopotential, {"units": "m2 s-2"}),
            "PH": ((time, f"{up}_stag", north, east), 0 * geopotential, {"units": "m2 s-2"}),
            "HGT": ((time, north, east), [0 * lat + 300], {"units": "m"}),
        }
        (folder := Path(f"mem{number + 1:03}")).mkdir()
        xr.Dataset(variables, attrs={"TITLE": " OUTPUT FROM WRF"}).to_netcdf(
            folder / "wrfinput_d01", format="NETCDF3_64BIT"
        )


def cams_and_tropomi():
    """The model has 5% too little ozone in the north."""
    hpa = xr.DataArray([1000, 700, 400, 200, 100, 50, 20, 5], dims="level", attrs={"units": "hPa"})
    ppb = xr.DataArray([35, 50, 70, 250, 900, 2500, 5000, 6000], {"level": hpa})
    model = (ppb + ga.make_grid(lat=(28, 52), lon=(-2, 22), step=2)).drop_attrs(deep=False)
    stored = (model * 1e-9 * 48 / 28.9644).rename("go3").assign_attrs(units="kg kg**-1")
    stored.to_netcdf("cams.nc")

    shape, random = (1, 15, 10), np.random.default_rng(0)
    edges = np.broadcast_to(1e5 * np.linspace(1, 0.001, 15) ** 2, (*shape, 15))
    inner = (hpa.values[1:] + hpa.values[:-1]) / 2
    total = 1e-9 * tropomi.AIR * 100 * (ppb.values * -np.diff([1000, *inner, 0])).sum()
    pixels = tropomi.swath("ozone_total_vertical_column", np.full(shape, total))
    column = pixels["PRODUCT/ozone_total_vertical_column"][1]
    column *= 1 + 0.0025 * (pixels["PRODUCT/latitude"][1] - 30) + random.normal(0, 0.01, shape)
    own = {
        "pressure_grid": (tropomi.LEVELS, edges, {"units": "Pa"}),
        "averaging_kernel": (tropomi.LAYERS, np.ones((*shape, 14))),
        "ozone_profile_apriori": (
            tropomi.LAYERS,
            np.full((*shape, 14), 0.01),
            {"units": "mol m-2"},
        ),
    }
    tropomi.write(pixels | {tropomi.RESULTS + k: v for k, v in own.items()}, path="s5p_o3.nc")

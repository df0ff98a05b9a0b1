"""Small files in the ways of CMAQ, WRF, CAM and MPAS, and a model that insists on those ways."""

import netCDF4
import numpy as np

TIMES = np.datetime64("2020-12-31T18:00:00") + np.arange(4) * np.timedelta64(6, "h")
LAT, LON = np.meshgrid(39 + np.arange(4) / 2, -91 + np.arange(5) / 2, indexing="ij")
MAP = LAT.shape

# It checks the time that the file says, halves x, and appends the end to a copy of its input.
SCRIPT = """
import datetime, shutil, sys
import netCDF4, numpy as np

source, target, start, end = sys.argv[1:]
start, end = map(datetime.datetime.fromisoformat, (start, end))
shutil.copy(source, target)
with netCDF4.Dataset(target, "a") as file:
    def said(time):
        if "TFLAG" in file.variables:
            return {"TFLAG": [int(time.strftime("%Y%j")), time.hour * 10000]}
        if "date" in file.variables:
            days = netCDF4.date2num(time, file["time"].units, "noleap")
            return {"date": int(time.strftime("%Y%m%d")), "datesec": time.hour * 3600, "time": days}
        name = "Times" if "Times" in file.variables else "xtime"
        return {name: np.array(list(time.strftime("%Y-%m-%d_%H:%M:%S")), "S1")}

    for name, value in said(start).items():
        assert (file[name][:] == value).all(), name
    for variable in file.variables.values():
        if variable.dimensions[:1] == file["x"].dimensions[:1]:
            variable[1] = said(end).get(variable.name, variable[0])
    file["x"][1] = file["x"][0] / 2
    if "XTIME" in file.variables:
        file["XTIME"][1] += (end - start).total_seconds() / 60
"""


def _write(path, sizes, attrs, variables):
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts(attrs)
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (dims, dtype, values, own) in variables.items():
            file.createVariable(name, dtype, dims.split()).setncatts(own)
            file[name][:] = values


def _spelt(times):
    return np.array([list(str(time).replace("T", "_")) for time in times], "S1")


def _field(dims, shape, seed, units="ppb"):
    return dims, "f4", np.random.default_rng(seed).normal(50, 5, shape), {"units": units}


def cmaq(path, seed):
    grid = {"GDTYP": 2, "P_ALP": 33.0, "P_BET": 45.0, "P_GAM": -90.0, "XCENT": -90.0}
    grid |= {"YCENT": 40.0, "XORIG": -3e4, "YORIG": -24e3, "XCELL": 12e3, "YCELL": 12e3}
    header = {"SDATE": 2020366, "STIME": 180000, "TSTEP": 60000, "NCOLS": 5, "NROWS": 4}
    header |= {"NLAYS": 2, "NVARS": 2, "VAR-LIST": f"{'NO2':16}{'x':16}"}
    flags = np.repeat([[[2020366, 180000]], [[2021001, 0]]], 2, axis=1)
    variables = {"TFLAG": ("TSTEP VAR DATE-TIME", "i4", flags, {"units": "<YYYYDDD,HHMMSS>"})}
    for number, name in enumerate(("NO2", "x")):
        dims, shape = "TSTEP LAY ROW COL", (2, 2, *MAP)
        variables[name] = _field(dims, shape, (seed, number), f"{'ppbV':16}")
    sizes = {"TSTEP": None, "DATE-TIME": 2, "LAY": 2, "VAR": 2, "ROW": 4, "COL": 5}
    _write(path, sizes, header | grid, variables)


def wrf(path, seed, has_positions=True):
    across, layers = "Time south_north west_east", "Time bottom_top south_north west_east"
    variables = {
        "Times": ("Time DateStrLen", "S1", _spelt(TIMES[:2]), {}),
        "XTIME": ("Time", "f4", [60, 420], {"description": "minutes since simulation start"}),
        "x": _field(layers, (2, 2, *MAP), seed),
        "U": _field(f"{layers}_stag", (2, 2, 4, 6), seed, "m s-1"),
        "IVGTYP": (across, "i4", np.arange(40).reshape(2, *MAP), {}),
    }
    if has_positions:
        variables["XLAT"] = across, "f4", [LAT, LAT], {"units": "degree_north"}
        variables["XLONG"] = across, "f4", [LON, LON], {"units": "degree_east"}
    sizes = {"Time": None, "DateStrLen": 19, "bottom_top": 2, "south_north": 4, "west_east": 5}
    _write(path, sizes | {"west_east_stag": 6}, {"TITLE": " OUTPUT FROM WRF"}, variables)


def cam(path, seed):
    time = {"units": "days since 2020-12-31", "calendar": "noleap", "bounds": "time_bnds"}
    terms = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "positive": "down"}
    terms["formula_terms"] = "a: hyam b: hybm p0: P0 ps: PS"
    variables = {
        "time": ("time", "f8", [0.75, 1], time),
        "time_bnds": ("time nbnd", "f8", [[0.5, 0.75], [0.75, 1]], {}),
        "date": ("time", "i4", [20201231, 20210101], {"long_name": "current date (YYYYMMDD)"}),
        "datesec": ("time", "i4", [64800, 0], {"long_name": "current seconds of current date"}),
        "lat": ("lat", "f8", LAT[:, 0], {"units": "degrees_north"}),
        "lon": ("lon", "f8", LON[0] + 360, {"units": "degrees_east"}),
        "lev": ("lev", "f8", [600, 990], terms),
        "hyam": ("lev", "f8", [0.1, 0], {}),
        "hybm": ("lev", "f8", [0.5, 0.99], {}),
        "P0": ("", "f8", 1e5, {"units": "Pa"}),
        "PS": ("time lat lon", "f4", np.full((2, *MAP), 1e5 + seed), {"units": "Pa"}),
        "x": _field("time lev lat lon", (2, 2, *MAP), seed),
    }
    _write(path, {"time": None, "nbnd": 2, "lev": 2, "lat": 4, "lon": 5}, {}, variables)


def mpas(path, seed, has_positions=True):
    variables = {
        "xtime": ("Time StrLen", "S1", _spelt(TIMES[:2]), {}),
        "cellsOnCell": ("nCells TWO", "i4", np.arange(40).reshape(20, 2), {}),
        "x": _field("Time nCells nVertLevels", (2, 20, 2), seed),
    }
    for name, degrees in {"latCell": LAT, "lonCell": LON + 360}.items() if has_positions else ():
        variables[name] = "nCells", "f8", np.radians(degrees).ravel(), {"units": "rad"}
    sizes = {"Time": None, "StrLen": 19, "nCells": 20, "TWO": 2, "nVertLevels": 2}
    _write(path, sizes, {"on_a_sphere": "YES"}, variables)


def members(kind, **options):
    for number in range(3):
        kind(f"m{number}.nc", number, **options)
    return [f"m{number}.nc" for number in range(3)]

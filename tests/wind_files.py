"""Files in the layouts of wind products, and a wind to fill them with."""

import numpy as np
import xarray as xr

import geoassim as ga

MEANINGS = "rain_detected variational_quality_control_fails knmi_quality_control_fails"


def speed_and_origin(u, v):
    return np.hypot(u, v), np.degrees(np.arctan2(-u, -v)) % 360


def true_wind(lat, lon, pressure=1000.0):
    """Linear in all that is interpolated, so that any grid holds it exactly."""
    aloft = np.log(1000 / pressure)
    return 3 + 0.5 * (lat - 40) + 9 * aloft + 0 * lon, -4 + 0.3 * (lon - 20) - 2 * aloft + 0 * lat


def true_state(pressures=None):
    grid = ga.make_grid(lat=(30, 50), lon=(10, 30), step=5)
    level = 1000.0
    if pressures is not None:
        level = xr.DataArray(pressures, {"level": ("level", pressures, {"units": "hPa"})})
    fields = true_wind(grid["lat"], grid["lon"], level)
    return xr.Dataset(
        {
            name: field.transpose(..., "lat", "lon")
            .drop_attrs(deep=False)
            .assign_attrs(units="m/s")
            for name, field in zip("uv", fields, strict=True)
        }
    )


def innovations(state, obs):
    feedback = ga.analyze(state, obs, ga.OI(ga.Exponential(1, "100 km"))).observations
    assert feedback.sizes["obs"] and (feedback["qc"] == 0).all()
    return np.abs(feedback["value"] - feedback["background"]).values


def swath(wind=true_wind, rows=4, cells=3):
    """In the layout of the OSI SAF's level 2 winds."""
    row, cell = np.mgrid[:rows, :cells]
    lat, lon = 35 + 0.22 * row, 15 + 0.28 * cell
    speed, origin = speed_and_origin(*wind(lat, lon))
    flags = {"flag_masks": [2**9, 2**16, 2**17], "flag_meanings": MEANINGS}
    variables = {
        "time": (804674520 + 4 * row, {"units": "seconds since 1990-01-01 00:00:00"}),
        "lat": (lat, {"units": "degrees_north"}),
        "lon": (lon, {"units": "degrees_east"}),
        "wvc_quality_flag": (0 * row, flags),
        "model_speed": (speed + 1, {"units": "m s-1"}),
        "wind_speed": (speed, {"units": "m s-1"}),
        "wind_dir": ((origin + 180) % 360, {"units": "degree"}),
    }
    return xr.Dataset(
        {name: (("NUMROWS", "NUMCELLS"), *variable) for name, variable in variables.items()},
        attrs={
            "institution": "EUMETSAT/OSI SAF/KNMI",
            "software_identification_wind": 3301,
            "comment": "Directions are in oceanographic convention",
        },
    )

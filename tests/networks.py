"""A small network of stations, to be written in the layouts of real files."""

from pathlib import Path

import numpy as np
import pandas as pd

import geoassim as ga

NAMES = ["Ash", "Beech", "Cherry", "Damson", "Elder", "Fig", "Ginkgo", "Holly"]
LAT = [50.1, 50.7, 51.2, 49.6, 50.4, 51.5, 49.3, 51.0]
LON = [10.0, 10.7, 9.6, 10.9, 11.6, 11.1, 9.4, 8.8]
VALUES = np.array([31.0, 34, 32, 29, 35, 37, 27, 30])
SITES = pd.DataFrame({"station": NAMES, "lat": LAT, "lon": LON})


def table(**columns):
    """The stations with further columns."""
    return SITES.assign(**columns)


def stacked(*parts):
    return pd.concat([table(**part) for part in parts], ignore_index=True)


def saved(content, name="a.csv", **options):
    """Write a table or a text into the working folder."""
    text = content if isinstance(content, str) else content.to_csv(index=False, **options)
    Path(name).write_text(text, encoding="utf-8")
    return name


def read(content, **options):
    return ga.read_observations(saved(content), **options)


def usable(obs):
    """The values that an analysis would use."""
    return obs["value"].values[np.isfinite(obs["value"] + obs["lat"]) & (obs.get("qc", 0) == 0)]


def times_of(obs):
    return np.datetime_as_string(obs["time"].values, "m").tolist()


def units_of(obs):
    return obs["value"].attrs.get("units")

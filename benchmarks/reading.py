"""A long CSV file beside pandas.read_csv: python -m benchmarks.reading"""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import geoassim as ga
from benchmarks.cases import timed

with tempfile.TemporaryDirectory() as folder:
    for count in (10**5, 10**6):
        random, path = np.random.default_rng(0), Path(folder) / "stations.csv"
        station, hour = np.divmod(np.arange(count), 1000)[::-1]
        lat, lon = random.uniform([-90, -180], [90, 180], (1000, 2)).round(4)[station].T
        time = np.datetime64("2020-01-01T00:00") + hour.astype("m8[h]")
        columns = {
            "station": np.char.zfill(station.astype(str), 5),
            "lat": lat,
            "lon": lon,
            "time": time,
        }
        pd.DataFrame({**columns, "ozone": random.normal(50, 15, count).round(3)}).to_csv(
            path, index=False
        )
        (ours, _), (theirs, _) = (
            timed(partial(read, path)) for read in (ga.read_observations, pd.read_csv)
        )
        tracemalloc.start()
        ga.read_observations(path)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            f"{count:>9,} rows: {ours:.2f} s, {ours / theirs:.1f} × pandas.read_csv, peak "
            f"{peak:.0f} MB"
        )

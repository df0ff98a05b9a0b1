"""Radiosondes and a wind lidar in an extended Kalman filter, after Gauthier et al. (1993).

The paper's flow, network and error amplitudes are not available, so this reproduces its findings,
not its numbers. Variances are of vorticity, in 1e-12 s⁻².
"""

import argparse
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--date", default="2011-01-15", choices=["2011-01-15", "2011-10-11"])
parser.add_argument("--stations", type=Path, help="a CSV file with latitudes and longitudes")
parser.add_argument("--truncation", type=int, default=21)
parser.add_argument("--out", type=Path, default=Path("output/gauthier_1993"))
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

# From an independent code, for 2011-01-15: north and south at 24 h.
REFERENCE = {
    ("radiosondes", 400): (28.7, 86.4),
    ("radiosondes", 1200): (14.0, 47.2),
    ("no_propagation", 400): (34.6, 89.2),
    ("no_propagation", 1200): (14.4, 36.3),
    ("lidar_400", 1200): (0.063, 0.066),
    ("lidar_800", 1200): (0.80, 0.86),
}
LENGTHS, HOURS, HOUR = (400, 1200), np.arange(0, 25, 6), np.timedelta64(1, "h")
BANDS = {"global": (-90, 90), "north": (0, 90), "south": (-90, 0)}

model = ga.models.Barotropic(options.truncation, dt="30min")
wind = ga.datasets.gfs().sel(time=options.date).squeeze("time")
state, times = model.initial(wind), wind["time"].values + HOURS * HOUR
try:
    sites = ga.read_sites(options.stations or ga.datasets.path("radiosondes"))
except ga.InputError as error:
    parser.error(str(error))
sondes = [
    ga.make_observations(np.nan, sites["lat"], sites["lon"], 3, variable=name) for name in "uv"
]


def shots(altitude, error, end=times[-1]):
    orbit = ga.lidar.Orbit(altitude, inclination=90)
    return ga.lidar.conical_scan(orbit, times[0] - 3 * HOUR, end + 3 * HOUR, error=error)


NETWORKS = {
    "radiosondes": sondes,
    "no_propagation": sondes,
    "lidar_400": [*sondes, shots(400, error=1)],
    "lidar_800": [*sondes, shots(800, error=4.3)],
}
variances, rows = {}, []
for name, tables in NETWORKS.items():
    for length in LENGTHS:
        variance = ga.expected_error(
            state,
            ga.join_observations(tables),
            ga.EKF(model.covariance(std=3, length=length)),
            model,
            times=times,
            propagate=name != "no_propagation",
            operators=model.operators,
        ).variance
        variance = (1e12 * variance).assign_attrs(long_name="error variance", units="1e-12 s-2")
        variances[name, length] = variance
        for hour, field in zip(HOURS, variance, strict=True):
            means = {band: float(ga.area_mean(field, lat)) for band, lat in BANDS.items()}
            rows.append(
                {
                    "experiment": name,
                    "length_km": length,
                    "hour": hour,
                    **means,
                    "largest": float(field.max()),
                }
            )
        is_standard = (
            options.date == "2011-01-15" and options.stations is None and options.truncation == 21
        )
        for band, reference in zip(
            ("north", "south"), REFERENCE.get((name, length), (None, None)), strict=True
        ):
            beside = f" (reference {reference})" if reference and is_standard else ""
            print(f"{name}, {length} km, {band} at 24 h: {means[band]:.3g}{beside}", flush=True)
pd.DataFrame(rows).to_csv(options.out / "variance.csv", index=False, float_format="%.6g")


def save(figure, name):
    figure.savefig(options.out / f"{name}.png")
    plt.close(figure)


def flow(vorticity):
    fields = model.fields(vorticity, ga.make_grid(step=1))
    return (
        (fields["height"] + float(ga.area_mean(wind["height"]))).assign_attrs(units="m"),
        (1e5 * fields["vorticity"]).assign_attrs(units="1e-5 s-1"),
    )


def stacked(count):
    figure = plt.figure(figsize=(8, 3.7 * count), dpi=150, layout="compressed")
    axes = figure.subplots(count, subplot_kw={"projection": GLOBE})
    for letter, ax in zip("abc", axes, strict=False):
        ax.set_title(f"({letter})", loc="left", fontweight="bold", fontsize="medium")
    return figure, axes


network = ga.plot.coverage(sondes[0])
network.set_title(f"{sites.sizes['obs']} radiosonde stations")
save(network.figure, "01_network")

GLOBE = ccrs.Robinson()
figure, axes = stacked(2)
height, vorticity = flow(state)
ga.plot.field(height, ax=axes[0])
ga.plot.field(vorticity, ax=axes[1], cmap="RdBu_r", levels=np.arange(-13, 14, 2))
save(figure, "02_initial_flow")

maps = {
    f"L = {length} km, {HOURS[n]} h": variances["radiosondes", length][n]
    for n in (0, 2, 4)
    for length in LENGTHS
}
save(ga.plot.panels(maps, draw=ga.plot.variance), "03_variance")

last = variances["radiosondes", 1200][-1]
peak = last.isel((last - variances["radiosondes", 1200][0]).argmax(...))
lat, lon = float(np.clip(peak["lat"], -52, 52)), float(peak["lon"])
for field in flow(model(state, times[0], times[-1])):
    ax = ga.plot.variance(last, over=field, extent=(lon - 40, lon + 40, lat - 20, lat + 20))
    save(ax.figure, f"04_close_up_{field.name}")

maps = {
    f"L = {length} km, 24 h, {label}": variances[name, length][-1]
    for name, label in (("radiosondes", "propagated"), ("no_propagation", "not propagated"))
    for length in LENGTHS
}
save(ga.plot.panels(maps, draw=ga.plot.variance), "05_no_propagation")

for number, names in (
    ("07", ["radiosondes", "no_propagation"]),
    ("09", ["lidar_400"]),
    ("10", ["lidar_800"]),
):
    figure, axes = plt.subplots(
        len(names),
        2,
        figsize=(11, 3.4 * len(names)),
        dpi=150,
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    for ax, key in zip(
        axes.flat, [(name, length) for name in names for length in LENGTHS], strict=True
    ):
        ga.plot.hemispheres(variances[key].assign_coords(time=HOURS), ax=ax)
        ax.set_title(f"{key[0].replace('_', ' ')}, L = {key[1]} km", loc="left", fontsize="medium")
        ax.set(xlabel="hours", xticks=HOURS)
        ax.label_outer()
    axes[0, 0].set_ylim(0, 1.05 * max(ax.dataLim.y1 for ax in axes.flat))
    if "lidar" in names[0]:
        axes[0, 0].set(ylim=(0.03, 40), yscale="log")
    save(figure, f"{number}_series")

figure, axes = stacked(2)
for ax, altitude in zip(axes, (400, 800), strict=True):
    ga.plot.coverage(shots(altitude, 1, end=times[0]), ax=ax).set_title(
        f"Six hours from {altitude} km"
    )
save(figure, "08_coverage")

figure, axes = stacked(2)
for ax, altitude in zip(axes, (400, 800), strict=True):
    ga.plot.variance(variances[f"lidar_{altitude}", 1200][-1], ax=ax)
    ax.set_title(f"With a lidar at {altitude} km, L = 1200 km, 24 h")
save(figure, "11_lidar")

for altitude in (400, 800):
    field = variances[f"lidar_{altitude}", 1200][-1]
    tropics, others = (float(ga.area_mean(field, lat)) for lat in ((-30, 30), (30, 90)))
    print(f"lidar_{altitude}: tropics {tropics:.3g}, north of 30° {others:.3g}")
print("The flow, network and errors are not the paper's: compare findings, not numbers.")
print(f"figures and variance.csv are in {options.out}")

"""`geoassim demo`: worked cases on the bundled data."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import geoassim as ga
from geoassim.cli import outputs, summary
from geoassim.errors import InputError, listing


def _save(result: ga.Analysis, stem: Path, **more_figures: Any) -> None:
    summary.show(summary.findings_of(result))
    result.to_netcdf(netcdf := stem.with_suffix(".nc"))
    summary.show([("Wrote", str(netcdf))])
    named = {f"{stem.name}_{name}": figure for name, figure in more_figures.items()}
    for name, figure in {stem.name: ga.plot.summary(result), **named}.items():
        outputs.save(figure, stem.with_name(f"{name}.png"))


def _ozone(folder: Path) -> None:
    print("Surface ozone in the US Midwest on 19 June 1987, from US EPA stations\n")
    obs = ga.datasets.ozone(time="1987-06-19", error=6)
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.1)
    covariance = ga.Exponential(std=20, length="300 mi")
    oi = ga.analyze(grid + 60, obs, ga.OI(covariance))
    summary.show([*summary.inputs_of(oi), ("Background", "60 ppb; observation error 6 ppb")])
    print()
    _save(oi, folder / "ozone_oi")
    print()
    prior = 60 + covariance.sample(grid, members=100, seed=0)
    letkf = ga.analyze(prior, obs, ga.LETKF(taper=ga.GaspariCohn("1000 km")))
    summary.show([("Ensemble", "100 members drawn from that covariance")])
    _save(letkf, folder / "ozone_letkf", probability=ga.plot.probability(letkf, 120).figure)
    apart = float(np.sqrt(((letkf.mean - oi.mean) ** 2).mean()))
    print(f"\nThe two analyses differ by {apart:.2g} ppb rms.")


def _lidar(folder: Path) -> None:
    print("What a wind lidar in orbit adds to the radiosondes, after Gauthier et al. (1993).")
    print("Their flow and network are not available, so the numbers are not the paper's.\n")
    model = ga.models.Barotropic(21, dt="30min")
    wind = ga.datasets.gfs().isel(time=0)
    start = wind["time"].values
    hour = np.timedelta64(1, "h")
    sites = ga.datasets.radiosondes()
    sondes = [ga.make_observations(np.nan, sites["lat"], sites["lon"], 3, variable=n) for n in "uv"]
    shots = ga.lidar.conical_scan(
        ga.lidar.Orbit("800 km"), start - 3 * hour, start + 27 * hour, error=4.3
    )
    summary.show(
        [("Model", "barotropic, T21, 24 h from the 500 hPa flow of 15 January 2011 (GFS)")]
    )
    summary.show(
        [("Observations", f"420 radiosondes every 6 h; {shots.sizes['obs']:,} shots from 800 km")]
    )
    method = ga.EKF(model.covariance(3, "1200 km"))
    times = start + 6 * hour * np.arange(5)
    for name, tables in (("radiosondes", sondes), ("lidar", [*sondes, shots])):
        network = ga.join_observations(tables)
        result = ga.expected_error(
            model.initial(wind), network, method, model, times=times, operators=model.operators
        )
        last = (1e12 * result.variance[-1]).assign_attrs(
            long_name="vorticity error variance", units="1e-12 s-2"
        )
        north, south = (float(ga.area_mean(last, lat)) for lat in ((0, 90), (-90, 0)))
        summary.show(
            [
                (
                    f"With {name}",
                    f"vorticity error variance at 24 h: north {north:.3g}, south {south:.3g} "
                    "(1e-12 s-2)",
                )
            ]
        )
        result.to_netcdf(folder / f"{name}.nc")
        ax = ga.plot.variance(last)
        ax.set_title(f"With {name}, after 24 h", fontsize="medium")
        outputs.save(ax.figure, folder / f"{name}.png")
        summary.show([("Wrote", str(folder / f"{name}.nc"))])


_DEMOS: dict[str, Callable[[Path], None]] = {"ozone": _ozone, "lidar": _lidar}


def demo(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help=listing(_DEMOS))] = "ozone",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path("output"),
) -> None:
    """Run a worked case on real data that comes with geoassim."""
    if name not in _DEMOS:
        raise InputError(f"There is no demo {name!r}; there are {listing(_DEMOS)}.")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output}: {error.strerror}.") from error
    _DEMOS[name](output)

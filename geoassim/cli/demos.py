"""`geoassim demo`: worked cases on the bundled data."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import geoassim as ga
from geoassim.cli import figures, report
from geoassim.errors import InputError, listing


def _save(result: ga.Analysis, stem: Path, **more_figures: Any) -> None:
    report.show(report.findings_of(result))
    result.to_netcdf(netcdf := stem.with_suffix(".nc"))
    report.show([("Wrote", str(netcdf))])
    named = {f"{stem.name}_{name}": figure for name, figure in more_figures.items()}
    for name, figure in {stem.name: ga.plot.summary(result), **named}.items():
        figures.save(figure, png := stem.with_name(f"{name}.png"))
        report.show([("Wrote", str(png))])


def _ozone(folder: Path) -> None:
    print("Surface ozone in the US Midwest on 19 June 1987, from US EPA stations\n")
    obs = ga.datasets.ozone(time="1987-06-19", error=6)
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.1)
    covariance = ga.Exponential(std=20, length="300 mi")
    oi = ga.analyze(grid + 60, obs, ga.OI(covariance))
    report.show([*report.inputs_of(oi), ("Background", "60 ppb; observation error 6 ppb")])
    print()
    _save(oi, folder / "ozone_oi")
    print()
    prior = 60 + covariance.sample(grid, members=100, seed=0)
    letkf = ga.analyze(prior, obs, ga.LETKF(taper=ga.GaspariCohn("1000 km")))
    report.show([("Ensemble", "100 members drawn from that covariance")])
    _save(letkf, folder / "ozone_letkf", probability=ga.plot.probability(letkf, 120).figure)
    apart = float(np.sqrt(((letkf.mean - oi.mean) ** 2).mean()))
    print(f"\nThe two analyses differ by {apart:.2g} ppb rms.")


_DEMOS: dict[str, Callable[[Path], None]] = {"ozone": _ozone}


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

"""Cycle a model that is not ours: the primitive equations of dinosaur, at T21 on sigma levels.

It needs the extra `dinosaur`. The climate is that of Held and Suarez (1994), with two mountains.
The members start from other days of that climate, so they know nothing of the truth's weather.
Every 12 hours the real radiosonde sites report wind and temperature at standard pressures, and
the surface pressure. geoassim places each report by the forecast's own surface pressure, since
the levels are labelled as CF's sigma coordinate.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import geoassim as ga

try:
    import dinosaur
    import jax
except ImportError:
    raise SystemExit("This example needs another package: pip install dinosaur") from None

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/primitive_equations"))
parser.add_argument("--members", type=int, default=24)
parser.add_argument("--days", type=int, default=10)
parser.add_argument("--spin-up", type=int, default=150, help="days before the first member")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

# The model, in dinosaur's own terms.
units, stepping = dinosaur.scales.units, dinosaur.time_integration
grid = dinosaur.spherical_harmonic.Grid.T21()
levels = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(8)
coords = dinosaur.coordinate_systems.CoordinateSystem(grid, levels)
specs = dinosaur.primitive_equations.PrimitiveEquationsSpecs.from_si()
lon, lat = np.degrees(grid.nodal_axes[0]), np.degrees(np.arcsin(grid.nodal_axes[1]))
ground = sum(
    height * np.exp(-(((lon[:, None] - east) / 20) ** 2) - ((lat - north) / 12) ** 2)
    for height, north, east in [(3000, 35, 90), (1800, 42, 250)]
)
at_rest, features = dinosaur.primitive_equations_states.isothermal_rest_atmosphere(
    coords, specs, p1=1000 * units.pascal, surface_height=ground * units.meter
)
reference = features[dinosaur.xarray_utils.REF_TEMP_KEY]
orography = grid.clip_wavenumbers(grid.to_modal(features[dinosaur.xarray_utils.OROGRAPHY]))
equations = stepping.compose_equations(
    [
        dinosaur.primitive_equations.PrimitiveEquationsSigma(reference, orography, coords, specs),
        dinosaur.held_suarez.HeldSuarezForcingSigma(coords, specs, reference),
    ]
)
STEP = np.timedelta64(60, "m")
dt, damping, speed, pascal = (
    specs.nondimensionalize(1.0 * one)
    for one in (units.hour, 12 * units.hour, units.m / units.s, units.pascal)
)
step = stepping.step_with_filters(
    stepping.imex_rk_sil3(equations, dt),
    [stepping.horizontal_diffusion_step_filter(grid, dt, damping, order=4)],
)


def on_grid(spectral):
    u, v = dinosaur.spherical_harmonic.vor_div_to_uv_nodal(
        grid, spectral.vorticity, spectral.divergence
    )
    t = grid.to_nodal(spectral.temperature_variation) + reference[:, None, None]
    ps = jax.numpy.exp(grid.to_nodal(spectral.log_surface_pressure))[0]
    return u / speed, v / speed, t, ps / pascal


@jax.jit
def advance(u, v, t, ps, steps):
    spectral = dinosaur.primitive_equations.State(
        *dinosaur.spherical_harmonic.uv_nodal_to_vor_div_modal(grid, u * speed, v * speed),
        grid.clip_wavenumbers(grid.to_modal(t - reference[:, None, None])),
        grid.clip_wavenumbers(grid.to_modal(jax.numpy.log(ps * pascal)[None])),
    )
    return on_grid(jax.lax.fori_loop(0, steps, lambda _, x: step(x), spectral))


# All that geoassim needs: a labelled state, and a function that carries it forward.
FIELDS = {"u": "m s-1", "v": "m s-1", "t": "K", "ps": "Pa"}
SIGMA = {
    "standard_name": "atmosphere_sigma_coordinate",
    "formula_terms": "sigma: sigma ps: ps",
    "positive": "down",
}


def labelled(arrays):
    fields = {
        name: (("sigma", "lon", "lat")[-array.ndim :], np.asarray(array), {"units": unit})
        for (name, unit), array in zip(FIELDS.items(), arrays, strict=True)
    }
    return xr.Dataset(fields, {"sigma": ("sigma", levels.centers, SIGMA), "lon": lon, "lat": lat})


def model(state, start, end):
    if "member" in state.dims:
        members = [state.isel(member=n) for n in range(state.sizes["member"])]
        return xr.concat([model(one, start, end) for one in members], "member")
    arrays = [state[name].transpose(..., "lon", "lat").values for name in FIELDS]
    return labelled(advance(*arrays, int((end - start) / STEP)))


# A long run gives a member every third day, and 20 days after the last, the truth.
START, DAY = np.datetime64("2008-12-08T12", "s"), np.timedelta64(24, "h")
days = np.cumsum([0, options.spin_up, *[3] * (options.members - 1), 20])
climate = ga.simulate(
    labelled(on_grid(at_rest(jax.random.PRNGKey(0)))), model, START + (days - days[-1]) * DAY
)
first = climate.isel(time=slice(1, -1)).drop_vars("time").rename(time="member")
times = START + np.arange(2 * options.days + 1) * DAY / 2
truth = ga.simulate(climate.isel(time=-1), model, times)

sites = ga.datasets.radiosondes()
lowest = truth["ps"].min("time").interp(lat=sites["lat"], lon=sites["lon"] % 360) / 100
lowest = lowest.fillna(950) * levels.centers[-1]
tables = [ga.make_observations(0, sites["lat"], sites["lon"], 100, variable="ps", units="Pa")]
for pressure in (850, 700, 500, 300, 200, 100):
    aloft = sites.isel(obs=(pressure < lowest - 30).values)
    for name, error in {"u": 2, "v": 2, "t": 1}.items():
        table = ga.make_observations(
            0, aloft["lat"], aloft["lon"], error, variable=name, units=FIELDS[name], level=pressure
        )
        tables.append(table.assign(level=table["level"].assign_attrs(units="hPa")))
obs = ga.simulate_observations(truth, ga.join_observations(tables), seed=0)

method = ga.LETKF(ga.GaspariCohn("3000 km", vertical=1.0), inflation=ga.RTPS(0.7))
result = ga.cycle(first, obs, method, model)

free = [first]
for start, end in pairwise(times):
    free.append(model(free[-1], start, end))
free = xr.concat([members.mean("member") for members in free], truth["time"])

squares = {
    "free run, mean of the members": (free - truth) ** 2,
    "analysis": (result.mean - truth) ** 2,
    "spread of the analysis": result.variance,
}
titles = {"u": "eastward wind (m s⁻¹)", "t": "temperature (K)", "ps": "surface pressure (Pa)"}
figure, rows = plt.subplots(2, 3, figsize=(10, 5.6), dpi=120, sharex=True, layout="constrained")
print(f"{obs.sizes['obs'] // len(times):,} observations a cycle; rms after {options.days} days:")
# Most of the sites are in the north.
for axes, (region, south) in zip(rows, {"globe": -90, "north of 20°N": 20}.items(), strict=True):
    errors = [
        ga.area_mean(one.sel(lat=slice(south, 90))).mean("sigma") ** 0.5 for one in squares.values()
    ]
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        alone, analysed, spread = (float(error[name][-1]) for error in errors)
        print(
            f"{region}, {name} in {FIELDS[name]}: free run {alone:.3g}, analysis {analysed:.3g}, "
            f"spread {spread:.3g}"
        )
        for label, error, style in zip(squares, errors, ("C1-", "C0-", "C0--"), strict=True):
            ax.plot((times - START) / DAY, error[name], style, label=label)
        ax.set(ylim=(0, None), **({"title": title} if region == "globe" else {"xlabel": "days"}))
    axes[0].set_ylabel(f"rms error, {region}")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig(options.out / "errors.png")
print(f"files are in {options.out}")

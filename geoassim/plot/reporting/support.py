"""Which part of a map the observations support."""

from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.spatial import cKDTree

from geoassim.diagnostics.withholding import FEWEST_STATIONS
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.plot import marks
from geoassim.plot.canvas import Canvas
from geoassim.plot.keys import colour_bar, legend_beneath
from geoassim.plot.labels import with_units
from geoassim.plot.scales import light_part, scale_for
from geoassim.plot.selection import Selection
from geoassim.plot.surface import Surface
from geoassim.result import Analysis
from geoassim.units import of_difference

_HATCH = "///"


class Support:
    """Of the layer that an analysis changed most.

    A withheld station tests the map only as far from the others as it stands. `reach` is the
    distance within which nineteen in twenty have a neighbour. With too few to withhold, it is that
    of the nearest cells.
    """

    def __init__(self, result: Analysis) -> None:
        self.chosen = chosen = Selection(result, None, None, None)
        self.std = np.sqrt(chosen.mean(result.variance))
        self.units = of_difference(chosen.field.units)
        # Columns and beams are of no field, but are all that a map of one may have.
        for is_own in (True, False):
            obs = chosen.observations(is_own, any_level=True)
            assert obs is not None
            self.obs = obs.isel(obs=marks.is_used(obs))
            if self.obs.sizes["obs"]:
                break
        self.sites = unit_vectors(*np.unique([self.obs["lat"], self.obs["lon"]], axis=1))

    def _nearest(self, position: np.ndarray, rank: int) -> np.ndarray:
        found = cKDTree(self.sites).query(position, [rank])[1][:, 0]
        return great_circle(position, self.sites[found])

    @cached_property
    def reach(self) -> float:
        apart = self._nearest(self.sites, 2) if len(self.sites) >= FEWEST_STATIONS else [0]
        return float(f"{max(np.percentile(apart, 95), 1.5 * self.chosen.grid.spacing):.2g}")

    @cached_property
    def distance(self) -> np.ndarray:
        """From each grid point to the nearest observation, in kilometres."""
        grid = self.chosen.grid
        known = np.isfinite(self.std.ravel()) & np.isfinite(grid.position).all(axis=1)
        distance = np.full(len(known), np.nan)
        distance[known] = self._nearest(grid.position[known], 1)
        return distance.reshape(grid.shape)

    def draw(self) -> Axes:
        canvas = Canvas(self.chosen.region, None)
        surface, scale = (
            Surface(canvas, self.chosen.grid),
            scale_for(self.std, light_part("YlOrBr"), None),
        )
        filled = marks.filled(canvas.ax, surface(self.std), scale)
        colour_bar(canvas.ax, filled, with_units(f"{self.chosen.name} standard error", self.units))
        if (self.distance > self.reach).any():
            levels = [self.reach, 1.01 * np.nanmax(self.distance)]
            far = Axes.contourf(
                canvas.ax, *surface(self.distance), levels, colors="none", hatches=[_HATCH]
            )
            far.set(edgecolor="0.45", linewidth=0, hatch_linewidth=0.4)
            key = Patch(facecolor="none", edgecolor="0.45", hatch=_HATCH)
            legend_beneath(canvas.ax, [key], [f"over {self.reach:,g} km from any observation"])
        marks.positions(canvas, self.obs)
        canvas.title(self.chosen.heading("Standard error"))
        return canvas.ax

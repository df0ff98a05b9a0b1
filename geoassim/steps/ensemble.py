"""An estimate that is an ensemble."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim import screening as screens
from geoassim.covariance import inflation as inflate
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError
from geoassim.filters.method import MEAN, SUMMARIES, VARIANCE, EnsembleMethod, Part, Update
from geoassim.grids.blocks import (
    chunked_like,
    collect_blocks,
    defer,
    is_lazy,
    map_blocks,
    whole_columns,
    worker_bytes,
)
from geoassim.grids.chunks import read_again
from geoassim.grids.layout import Array, Layers, Layout
from geoassim.grids.vectors import Vectors
from geoassim.memory import require
from geoassim.observations.innovations import row_variance
from geoassim.observations.network import Network
from geoassim.observations.observer import Observer
from geoassim.steps import adaptive
from geoassim.steps.base import (
    Analysed,
    Arrays,
    Stepper,
    numbered,
    row_results,
    stacks_in,
    updated,
    used_rows,
)
from geoassim.steps.forecast import Forecast


class EnsembleStepper(Stepper):
    members: list[Array]

    def __init__(self, layout: Layout, method: EnsembleMethod) -> None:
        self.layout, self.method, self.vectors = layout, method, Vectors(layout)
        self.members = list(map(whole_columns, layout.columns(layout.template)))
        self.worker = worker_bytes() if is_lazy(self.members) else None
        self.is_checked = False
        self.is_settled = False  # whether the members are held in memory anyway
        # The fixed-lag smoother's earlier ensembles, oldest first, and how many it keeps.
        self.earlier: list[list[Array]] = []
        self.lag = 0
        self.adapted: Any = None
        self.noise: Noise | None = None

    def analyse(
        self, observer: Observer, screening: screens.Screening, key: Sequence[int]
    ) -> Analysed:
        layout, method, network = self.layout, self.method, observer.network.without_weights()
        if network.table.correlation is not None:
            raise InputError(
                f"{type(method).__name__} cannot take correlated observation errors. Use OI, "
                "Var3D, KF, EKF or UKF, or give each row an error of its own."
            )
        needed = 3 * len(network.table) * (layout.members * self.members[0].itemsize + 100)
        cure = "Use fewer, with thin or superobs, or raise --memory-limit."
        require(needed, f"What {len(network.table):,} observations see", cure, self.worker)
        checked = self._check_once(network, screening)
        prior = self._inflated(observer, screening) if not network.qc.all() else self.members
        seen = self._see(observer, prior)
        screened = defer(_screen, screening, network, seen, checked)
        update = defer(_solve, method, layout.layers, network, seen, screened, key)
        slots = SUMMARIES + layout.members
        self.earlier = [
            [a[:, SUMMARIES:] for a in updated(layout, old, slots, update)] for old in self.earlier
        ]
        if isinstance(method.inflation, inflate.Relaxation):
            update = defer(_Relaxed, update, method.inflation)
        if is_lazy(prior) and not self.is_settled:
            prior = read_again(prior, update)
        analysed = updated(layout, prior, slots, update)
        self.members = [array[:, SUMMARIES:] for array in analysed]
        means = [array[:, MEAN : MEAN + 1] for array in analysed]
        after = self._see(observer, self.members if observer.operators else means)
        summaries = [array[:, :SUMMARIES].copy() for array in analysed]
        return Analysed(summaries, defer(row_results, seen, screened, after))

    def seen_by(self, observer: Observer) -> tuple[np.ndarray, np.ndarray]:
        seen = self._see(observer, self.members)
        return seen.mean(axis=1), row_variance(seen)

    def _see(self, observer: Observer, columns: list[Array]) -> Any:
        return observer.see(columns, lambda: self.layout.ensemble(columns))

    def _check_once(self, network: Network, screening: screens.Screening) -> Any:
        layout = self.layout
        if screening.warn_of_units:
            screens.warn_of_short_cutoff(network, self.method.taper, layout.stacks[0].grid.spacing)
        if self.is_checked:
            return None
        self.is_checked = True
        present = [collect_blocks(screens.members_present, array) for array in self.members]
        labels = layout.template[layout.member_dim].values
        return defer(screens.refuse_empty_members, layout.layers, labels, *present)

    def _inflated(self, observer: Observer, screening: screens.Screening) -> list[Array]:
        inflation, count = self.method.inflation, self.layout.members
        if inflation is None or isinstance(inflation, inflate.Relaxation):
            return self.members
        if not isinstance(inflation, inflate.AdaptiveInflation):
            return [
                map_blocks(inflate.widened, a, count, float(inflation), None) for a in self.members
            ]
        quiet = dataclasses.replace(screening, warn_of_rows=False, warn_of_units=False)
        before = (
            [map_blocks(adaptive.variance, array, 1) for array in self.members]
            if self.adapted is None
            else self.adapted
        )
        seen, grids = (
            self._see(observer, self.members),
            [s.grid.position for s in self.layout.stacks],
        )
        network = observer.network.without_weights()
        used = defer(used_rows, network, seen, defer(_screen, quiet, network, seen, None))
        self.adapted = defer(adaptive.adapt, self.method, before, grids, used)
        return [
            map_blocks(adaptive.widened, a, count, self.adapted, n)
            for n, a in enumerate(self.members)
        ]

    def forecast(self, forecast: Forecast, key: Sequence[int]) -> None:
        self.earlier = [*self.earlier, self.members][-self.lag :] if self.lag else []
        self.members = forecast(self.layout, self.members)
        self.noise = forecast.noise(
            self.vectors, lambda: self.vectors.valid(self.members), self.noise
        )
        if self.noise is not None:
            self.members = self.noise.added(self.members, key)

    def smoothed(self, back: int) -> list[Array]:
        """The mean and variance (layer, 2, *grid) of the ensemble so many cycles ago."""
        return [
            np.stack([array.mean(axis=1), array.var(axis=1, ddof=1)], axis=1)
            for array in (self.earlier[-back] if back else self.members)
        ]

    def saved(self) -> Arrays:
        arrays = numbered("members", self.members)
        for number, old in enumerate(self.earlier):
            arrays |= numbered(f"earlier_{number}", old)
        if self.adapted is not None:
            adapted = self.adapted.compute() if is_lazy(self.adapted) else self.adapted
            arrays |= numbered("factor", adapted.factors) | numbered(
                "first_variance", adapted.first
            )
            arrays["first_spread"] = np.array([adapted.first_spread])
        return arrays

    def restore(self, arrays: Arrays) -> None:
        def chunked(name: str) -> list[Array]:
            stacks = zip(stacks_in(arrays, name, self.layout), self.members, strict=False)
            return [chunked_like(new, old) for new, old in stacks]

        self.earlier = list(filter(None, (chunked(f"earlier_{n}") for n in range(self.lag))))
        self.members, self.is_settled = chunked("members"), True
        if "first_spread" in arrays:
            factors, first = (
                [np.asarray(a) for a in stacks_in(arrays, n, self.layout)]
                for n in ("factor", "first_variance")
            )
            self.adapted = adaptive.Adapted(factors, first, float(arrays["first_spread"][0]), 1.0)

    def extras(self) -> dict[str, Any]:
        if self.adapted is None or is_lazy(self.adapted):
            return {}
        field = self.layout.stacks[0].fields[0]
        coords = {
            n: c
            for n, c in field.template.coords.items()
            if c.dims and set(c.dims) <= set(field.grid.dims)
        }
        factor = self.adapted.factors[0].reshape(field.grid.shape)
        return {"inflation": xr.DataArray(factor, coords, field.grid.dims, "inflation")}


def _screen(
    screening: screens.Screening, network: Network, seen: np.ndarray, _checked: None
) -> tuple[np.ndarray, np.ndarray]:
    return screening(network, seen, lambda rows: row_variance(seen)[rows])


def _solve(
    method: EnsembleMethod,
    layers: Layers,
    network: Network,
    seen: np.ndarray,
    screened: Any,
    key: Sequence[int],
) -> Update:
    return method._update(used_rows(network, seen, screened), layers, key)


@dataclasses.dataclass(frozen=True)
class _Relaxed:
    update: Update
    relaxation: inflate.Relaxation

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = self.update(block, points, part)
        after = inflate.anomalies_of(result[:, SUMMARIES:])
        relaxed = self.relaxation._relaxed(inflate.anomalies_of(block), after)
        result[:, SUMMARIES:] += relaxed - after
        result[:, VARIANCE] = inflate.variance_of(relaxed) + 0 * result[:, VARIANCE]
        return result

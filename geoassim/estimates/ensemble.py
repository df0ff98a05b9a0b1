"""An estimate that is an ensemble."""

import dataclasses
import numbers
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance import inflation as inflate
from geoassim.covariance.cutoff import EVIDENCE_SHAPE, Chosen, CutoffChooser
from geoassim.covariance.localization import Taper, cutoffs, weights_among
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, either, listing
from geoassim.estimates import adaptive
from geoassim.estimates.base import Analysed, Arrays, Stepper, numbered, stacks_in, updated
from geoassim.estimates.feedback import CUTOFF, RANK, ranks, row_results
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screened, Screening, SeenCovariance, warn_of_short_cutoff
from geoassim.grids.blocks import (
    Array,
    as_array,
    chunked_like,
    collect_blocks,
    defer,
    is_lazy,
    map_blocks,
    read_again,
    whole_columns,
    worker_bytes,
)
from geoassim.grids.layout import Layers, Layout
from geoassim.grids.vectors import Vectors
from geoassim.limits import require
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.bounds import Transformed, limits_of
from geoassim.methods.hybrid import Hybrid
from geoassim.methods.letkf import LETKF
from geoassim.methods.relaxed import Relaxed
from geoassim.methods.slots import MEAN, SUMMARIES, Update
from geoassim.observations.flags import Flag
from geoassim.operators.innovations import row_variance
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator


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
        self.static: Noise | None = None  # a hybrid's
        self.blend: Any = None  # its last members with their draws, and their update
        self.limits = limits_of(method.bounds, layout.layers)
        self.chooser = (
            CutoffChooser(layout, isinstance(method, LETKF)) if method.taper == "auto" else None
        )
        self.chosen: Any = None
        self.columns_of_rows = (RANK,) if self.chooser is None else (RANK, CUTOFF)

    def analyse(self, H: ObservationOperator, screening: Screening, key: Sequence[int]) -> Analysed:
        layout, method, network = self.layout, self.method, H.network.without_weights()
        if network.table.correlation is not None:
            raise InputError(
                f"{type(method).__name__} cannot take correlated observation errors. Use OI, "
                "Var3D, KF, EKF or UKF, or give each row an error of its own."
            )
        needed = 3 * len(network.table) * (layout.members * self.members[0].itemsize + 100)
        hint = either(
            "Use fewer, with thin or superobs.",
            "Raise --memory-limit, or choose fewer with --where.",
        )
        require(needed, f"What {len(network.table):,} observations see", hint, self.worker)
        checked = self._check_once(network, screening)
        prior, seen, method = self._prepared(H, screening, key)
        blended = seen
        if isinstance(self.method, Hybrid):
            prior, blended = self._with_draws(self.method, H, prior, seen, key)

        screened = defer(_screen, screening, method, network, blended, checked)
        update = defer(_solve, method, layout.layers, network, blended, screened, key)
        self.blend = (
            (prior, update) if isinstance(self.method, Hybrid) and not is_lazy(prior) else None
        )
        slots = SUMMARIES + layout.members
        plain = self._bounded(update) if self.earlier else None
        self.earlier = [
            [a[:, SUMMARIES:] for a in updated(layout, old, slots, plain)] for old in self.earlier
        ]
        if isinstance(relaxation := self.method.inflation, inflate.Relaxation):
            update = defer(Relaxed, update, relaxation, 1 - getattr(self.method, "weight", 0))
        if is_lazy(prior) and not self.is_settled:
            prior = read_again(prior, update)
        analysed = updated(layout, prior, slots, self._bounded(update))
        self.members = [array[:, SUMMARIES:] for array in analysed]

        means = [array[:, MEAN : MEAN + 1] for array in analysed]
        after = self._see(H, self.members if H.operators else means)
        summaries = [array[:, :SUMMARIES].copy() for array in analysed]
        return Analysed(summaries, defer(_rows, method, network, seen, screened, after, key[1:]))

    def _prepared(
        self, H: ObservationOperator, screening: Screening, key: Sequence[int]
    ) -> tuple[list[Array], Any, Any]:
        """The inflated members, what the rows see of them, and the method with its taper chosen."""
        members = self.members
        inflation = self.method.inflation
        has_data = not H.network.qc.all()
        if has_data and isinstance(inflation, numbers.Real):
            members = [
                map_blocks(inflate.widened, a, a.shape[1], float(inflation), None) for a in members
            ]
        seen, method = self._see(H, members), self.method
        if self.chooser is not None and has_data:
            self.chosen = self.chooser(members, H.network, seen, self.chosen, key[1:])
        if self.chooser is not None:
            method = defer(_with_taper, method, self.chosen)
        if has_data and isinstance(inflation, inflate.AdaptiveInflation):
            members = self._adapted(method, H.network.without_weights(), seen, screening)
            seen = self._see(H, members)
        return members, seen, method

    def _with_draws(
        self,
        method: Hybrid,
        H: ObservationOperator,
        members: list[Array],
        seen: Any,
        key: Sequence[int],
    ) -> tuple[list[Array], Any]:
        """The members followed by draws about their mean, and what the rows see of the blend."""
        self.static = self.static or Noise(
            method.covariance, self.vectors, np.ones(self.vectors.size, bool)
        )
        pairs = zip(
            members,
            self.static.drawn(members, method.draws, (method.seed, *key[1:], 4)),
            strict=True,
        )
        drawn = [(own.mean(axis=1, keepdims=True) + new).astype(own.dtype) for own, new in pairs]
        more = H.see(drawn, lambda: self.vectors.layout_of(method.draws).ensemble(drawn))
        joined = [
            whole_columns(np.concatenate(both, axis=1)) for both in zip(members, drawn, strict=True)
        ]
        return joined, defer(method._seen_of_blend, seen, more)

    def _bounded(self, update: Any) -> Any:
        return (
            update
            if self.limits is None
            else defer(Transformed, update, self.limits, self.layout.members)
        )

    @property
    def taper(self) -> Taper:
        """That of the last analysis, which is in memory."""
        return self.method.taper if self.chooser is None else self.chosen and self.chosen.taper

    def seen_by(self, H: ObservationOperator) -> tuple[np.ndarray, np.ndarray]:
        seen = self._see(H, self.members)
        if not isinstance(self.method, Hybrid):
            return seen.mean(axis=1), row_variance(seen)
        (prior, update), count = self.blend, self.layout.members + self.method.draws
        whole = updated(self.layout, prior, SUMMARIES + count, update.of_blend)
        whole = [array[:, SUMMARIES:] for array in whole]
        blend = H.see(whole, lambda: self.vectors.layout_of(count).ensemble(whole))
        return seen.mean(axis=1), self.method._variance_seen(seen, blend)

    def _see(self, H: ObservationOperator, columns: list[Array]) -> Any:
        return H.see(columns, lambda: self.layout.ensemble(columns))

    def _check_once(self, network: Network, screening: Screening) -> Any:
        layout = self.layout
        if screening.warn_of_units and self.chooser is None:
            warn_of_short_cutoff(network, self.method.taper, layout.stacks[0].grid.spacing)
        if self.is_checked:
            return None
        self.is_checked = True
        present = [collect_blocks(members_present, array) for array in self.members]
        labels = layout.template[layout.member_dim].values
        return defer(refuse_empty_members, layout.layers, labels, *present)

    def _adapted(
        self, method: Any, network: Network, seen: Any, screening: Screening
    ) -> list[Array]:
        quiet = dataclasses.replace(screening, warn_of_rows=False, warn_of_units=False)
        before = self.adapted
        if before is None:
            before = [map_blocks(adaptive.variance, array, 1) for array in self.members]
        screened = defer(_screen, quiet, method, network, seen, None)
        grids = [stack.grid.position for stack in self.layout.stacks]
        used = defer(Screened.used, screened, network, seen)
        self.adapted = defer(adaptive.adapt, method, before, grids, used)
        return [
            map_blocks(adaptive.widened, array, array.shape[1], self.adapted, number)
            for number, array in enumerate(self.members)
        ]

    def forecast(self, forecast: Forecast, key: Sequence[int]) -> None:
        self.blend = None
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
            arrays |= adaptive.saved(self.adapted, self.members)
        if self.chosen is not None:
            arrays["evidence"] = as_array(defer(itemgetter(0), self.chosen), EVIDENCE_SHAPE, float)
            arrays["cutoff"] = as_array(defer(_cutoff_of, self.chosen), (1,), float)
        return arrays

    def restore(self, arrays: Arrays) -> None:
        def chunked(name: str) -> list[Array]:
            stacks = zip(stacks_in(arrays, name, self.layout), self.members, strict=False)
            return [chunked_like(new, old) for new, old in stacks]

        self.earlier = list(filter(None, (chunked(f"earlier_{n}") for n in range(self.lag))))
        self.members, self.is_settled = chunked("members"), True
        if "first_spread" in arrays:
            self.adapted = adaptive.restored(arrays, self.layout)
        if "cutoff" in arrays:
            self.chosen = Chosen(np.asarray(arrays["evidence"]), float(arrays["cutoff"][0]))

    def chosen_settings(self) -> dict[str, Any]:
        if self.chosen is None or is_lazy(self.chosen):
            return {}
        return {"cutoff": self.chosen.taper.cutoff}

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


def _with_taper(method: EnsembleMethod, chosen: Chosen | None) -> EnsembleMethod:
    return dataclasses.replace(method, taper=None if chosen is None else chosen.taper)


def _cutoff_of(chosen: Chosen) -> np.ndarray:
    return np.array([chosen.cutoff])


def _screen(
    screening: Screening,
    method: EnsembleMethod,
    network: Network,
    seen: np.ndarray,
    _checked: None,
) -> Screened:
    def among(rows: np.ndarray) -> np.ndarray:
        weights = weights_among(
            method.taper, network.quantity[rows], network.position[rows], network.level[rows]
        )
        return weights * np.cov(seen[rows])

    return screening(network, seen, SeenCovariance(lambda rows: row_variance(seen)[rows], among))


def _solve(
    method: EnsembleMethod,
    layers: Layers,
    network: Network,
    seen: np.ndarray,
    screened: Screened,
    key: Sequence[int],
) -> Update:
    return method._update(screened.used(network, seen).for_taper(method.taper), layers, key)


def _rows(
    method: EnsembleMethod,
    network: Network,
    seen: np.ndarray,
    screened: Screened,
    after: np.ndarray,
    key: Sequence[int],
) -> np.ndarray:
    rows, used = row_results(seen, screened, after), screened.qc == Flag.USED
    rows[:, RANK] = ranks(seen, network.value, network.error, [5, *key])
    rows[used, CUTOFF] = cutoffs(method.taper, network.quantity[used])
    return rows


def members_present(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each layer and member (layer, member) of a block has any value."""
    present = np.isfinite(block[..., 0])
    return present if present.all() else np.isfinite(block).any(axis=2)


def refuse_empty_members(layers: Layers, labels: np.ndarray, *stacks: np.ndarray) -> None:
    """Refuse a member that is all NaN, from each stack's boxes of `members_present`."""
    present = np.concatenate([np.any(list(boxes.flat), axis=0) for boxes in stacks])
    for name in dict.fromkeys(layers.field.tolist()):
        has_values = present[layers.field == name].any(axis=0)
        if has_values.any() and not has_values.all():
            raise InputError(
                f"In {name}, member {listing(labels[~has_values])} is all NaN. Drop it from the "
                "ensemble."
            )

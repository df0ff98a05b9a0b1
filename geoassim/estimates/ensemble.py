"""An estimate that is an ensemble."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from geoassim.covariance import inflation as inflate
from geoassim.covariance.cutoff import EVIDENCE_SHAPE, Chosen, CutoffChooser
from geoassim.covariance.localization import Taper, cutoffs, vertical_cutoffs, weights_among
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, either, listing, whole_number
from geoassim.estimates import base
from geoassim.estimates.base import MEAN, SUMMARIES, VARIANCE, Arrays, Key, Part, Update
from geoassim.estimates.bounds import in_anamorphosis
from geoassim.estimates.exactness import distance_from_exact
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Feedback, Screening, warn_of_short_cutoff
from geoassim.grids import blocks
from geoassim.grids.blocks import Array, T, as_array, defer, is_lazy, map_blocks
from geoassim.grids.layout import Layers
from geoassim.limits import require
from geoassim.observations.flags import Flag
from geoassim.operators.innovations import Innovations, row_variance
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator


@dataclass(frozen=True, eq=False, kw_only=True)
class Ensemble(base.Estimate):
    name: str  # the method's, like the next three
    solve: Callable[[Innovations, Taper, Layers, Key], Update]
    taper: Taper
    inflation: inflate.Inflation
    chooser: CutoffChooser | None  # for the taper "auto"
    worker_bytes: float | None
    share: float = 1.0  # of the members in the variance
    tolerance: float | None = None  # of an update that is not exact
    # What the earlier steps have found.
    chosen: Chosen | None = None
    adapted: inflate.Adapted | None = None
    noise: Noise | None = None
    is_checked: bool = False
    is_settled: bool = False  # whether lazy members are held in memory anyway

    @property
    def localization(self) -> Taper:
        if self.chooser is None:
            return self.taper
        return None if self.chosen is None else self.chosen.taper

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> base.Posterior:
        checked = self._check(H.network, screening)
        background, Hx, network = self._inflated(H, screening, key, H)
        columns, Hx_of_all = background._pooled(H, Hx, key)
        layers, network = self._with_true_levels(H, network)
        taper, observed = background.localization, network.without_weights()
        feedback = defer(screened, screening, taper, observed, Hx_of_all, checked)
        solved = defer(_on_used, self.solve, feedback, observed, Hx_of_all, taper, layers, key)

        update = inflating = self._of_members(solved)
        if isinstance(self.inflation, inflate.Relaxation):
            inflating = base.wrapped(relaxed, update, self.inflation, self.share)
        if is_lazy(columns) and not self.is_settled:
            columns = blocks.read_again(columns, inflating)
        analysed = self._updated(columns, inflating)
        after = replace(background, members=[a[:, SUMMARIES:] for a in analysed], is_checked=True)

        means = [array[:, MEAN : MEAN + 1] for array in analysed]
        Hx_after, _ = H(after.members if H.functions else means)
        distance = None
        if self.tolerance is not None:
            whole = self._within_bounds(inflating)
            distance = distance_from_exact(self.layout, columns, analysed, whole, self.tolerance)
        return base.Posterior(
            after,
            [array[:, :SUMMARIES].copy() for array in analysed],
            defer(completed, feedback, taper, observed, Hx, Hx_after, key[1:], distance),
            network,
            partial(after._predict, columns, solved),
            carry_back=lambda old: [a[:, SUMMARIES:] for a in after._updated(old, update)],
        )

    def _with_true_levels(self, H: ObservationOperator, network: Network) -> tuple[Layers, Network]:
        """Layers and observations, with the pressures or heights that localization needs."""
        if not (scales := vertical_cutoffs(self.taper)):
            return self.layout.layers, network
        layers = H.layout.layers_for(scales, network.is_placed_by_column)
        return replace(layers, x_axis=()), network.with_levels_as(layers.columns)

    def _pooled(self, H: ObservationOperator, Hx: Array, key: Key) -> tuple[list[Array], Array]:
        """All that stands for the background's covariance, and its H(x): here the members alone."""
        return self.members, Hx

    def _of_members(self, solved: Update) -> Update:
        """The update of what is pooled, as one that returns the members."""
        return solved

    def _predict(
        self, pooled: list[Array], solved: Update, H: ObservationOperator
    ) -> base.Prediction:
        return self._of_members_at(H)

    def _of_members_at(self, H: ObservationOperator) -> base.Prediction:
        Hx, network = H(self.members)
        return Hx.mean(axis=1), row_variance(Hx), network

    def _updated(self, columns: list[Array], update: Update) -> list[Array]:
        outputs = SUMMARIES + self.layout.members
        return base.updated(self.layout, columns, outputs, self._within_bounds(update))

    def _within_bounds(self, update: Update) -> Update:
        return update if self.limits is None else base.wrapped(in_anamorphosis, update, self.limits)

    def _check(self, network: Network, screening: Screening) -> object:
        """Refuse what cannot be analysed. A lazy ensemble is refused when the result is due."""
        layout, count = self.layout, len(network.table)
        if network.table.correlation is not None:
            raise InputError(
                f"{self.name} cannot take correlated observation errors. Use OI, Var3D, KF, EKF "
                "or UKF, or give each observation an error of its own."
            )
        hint = either(
            "Use fewer, with thin or superobs.",
            "Raise --memory-limit, or choose fewer with --where.",
        )
        needed = 3 * count * (layout.members * self.members[0].itemsize + 100)
        require(needed, f"H(x) for {count:,} observations", hint, self.worker_bytes)
        if screening.warn_of_units and self.chooser is None:
            warn_of_short_cutoff(network, self.taper, layout.stacks[0].grid.spacing)
        if self.is_checked:
            return None
        present = [blocks.collect_blocks(_members_present, array) for array in self.members]
        labels = layout.template[layout.member_dim].values
        return defer(_refuse_empty_members, layout.layers, labels, present)

    def _inflated(
        self,
        H: ObservationOperator,
        screening: Screening,
        key: Key,
        equivalents: Callable[[list[Array]], tuple[Array, Network]],
    ) -> tuple[Self, Array, Network]:
        """The background, once it is inflated and its cutoff is chosen, and its H(x)."""
        if H.network.qc.all():
            return self, *equivalents(self.members)
        members, inflation = self.members, self.inflation
        if isinstance(inflation, numbers.Real):
            factor = float(inflation)
            members = [map_blocks(inflate.inflated, a, a.shape[1], factor, None) for a in members]
        Hx, network = equivalents(members)
        chooser, last = self.chooser, self.chosen
        chosen = None if chooser is None else chooser(members, network, Hx, last, key[1:])
        background = replace(self, members=members, chosen=chosen)
        if not isinstance(inflation, inflate.AdaptiveInflation):
            return background, Hx, network

        taper = background.localization
        observed = self._with_true_levels(H, network)[1].without_weights()
        quiet = replace(screening, warn_of_rows=False, warn_of_units=False)
        feedback = defer(screened, quiet, taper, observed, Hx, None)
        grids = [stack.grid.position for stack in self.layout.stacks]
        kept = self.adapted
        before = [map_blocks(_variance, a, 1) for a in members] if kept is None else kept
        adapt = partial(inflation._adapted, grids)
        adapted = defer(_on_used, adapt, feedback, observed, Hx, taper, before)
        members = [
            map_blocks(inflate.adaptively_inflated, array, array.shape[1], adapted, number)
            for number, array in enumerate(members)
        ]
        return replace(background, members=members, adapted=adapted), *equivalents(members)

    def forecast(self, forecast: Forecast, key: Key) -> Self:
        members = forecast(self.layout, self.members)
        noise = forecast.noise(self.vectors, partial(self.vectors.valid, members), self.noise)
        members = members if noise is None else noise.added(members, key)
        return replace(self, members=members, noise=noise, time=forecast.end)

    def roots(self, H: ObservationOperator, forecast: Forecast | None) -> tuple[np.ndarray, ...]:
        members = self.members if forecast is None else forecast(self.layout, self.members)
        values, scale = self.vectors.joined(members), np.sqrt(self.layout.members - 1)
        both = values, H(self.members)[0]
        return values.mean(axis=1), *(inflate.anomalies_of(x) / scale for x in both)

    def for_smoother(self, smooth: bool | int) -> Self:
        if smooth is True:
            return super().for_smoother(smooth)
        whole_number(smooth, "smooth", 1)
        return self

    def saved(self) -> Arrays:
        arrays = base.numbered("members", self.members)
        if (adapted := self.adapted) is not None:
            spread = defer(np.atleast_1d, adapted.first_spread)
            arrays["first_spread"] = as_array(spread, (1,), float)
            for n, array in enumerate(self.members):
                shape = len(array), array[0, 0].size
                arrays[f"factor_{n}"] = as_array(adapted.factors[n], shape[1:], float)
                arrays[f"first_variance_{n}"] = as_array(adapted.first[n], shape, array.dtype)
        if self.chosen is not None:
            arrays["evidence"] = as_array(self.chosen.evidence, EVIDENCE_SHAPE, float)
            arrays["cutoff"] = as_array(defer(np.atleast_1d, self.chosen.cutoff), (1,), float)
        return arrays

    def restored(self, arrays: Arrays) -> Self:
        members, adapted, chosen = base.stacks_in(arrays, "members", self.members), None, None
        if "first_spread" in arrays:
            factors, first = (
                [np.asarray(arrays[f"{name}_{n}"]) for n in range(len(members))]
                for name in ("factor", "first_variance")
            )
            adapted = inflate.Adapted(factors, first, float(arrays["first_spread"][0]))
        if "cutoff" in arrays:
            chosen = Chosen(np.asarray(arrays["evidence"]), float(arrays["cutoff"][0]))
        return replace(self, members=members, adapted=adapted, chosen=chosen, is_settled=True)

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        attrs, extras = super().extras()
        if self.chosen is not None and not is_lazy(self.chosen):
            attrs["cutoff"] = self.chosen.taper.cutoff
        if self.adapted is not None and not is_lazy(self.adapted):
            field = self.layout.stacks[0].fields[0]
            dims, labels = field.grid.dims, field.template.coords.items()
            coords = {n: c for n, c in labels if c.dims and set(c.dims) <= set(dims)}
            factor = self.adapted.factors[0].reshape(field.grid.shape)
            extras["inflation"] = xr.DataArray(factor, coords, dims, "inflation")
        return attrs, extras


def screened(
    screening: Screening, taper: Taper, network: Network, Hx: np.ndarray, _checked: object
) -> Feedback:
    def covariance(rows: np.ndarray) -> np.ndarray:
        places = network.quantity[rows], network.position[rows], network.level[rows]
        return weights_among(taper, *places) * np.cov(Hx[rows])

    return screening(network, Hx, lambda rows: row_variance(Hx)[rows], covariance)


def _on_used(
    function: Callable[..., T],
    feedback: Feedback,
    network: Network,
    Hx: Array,
    taper: Taper,
    *more: Any,
) -> T:
    """In one task, so that a cluster does not move the used observations about."""
    return function(feedback.used(network, Hx).for_taper(taper), taper, *more)


def _variance(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    return inflate.variance_of(inflate.anomalies_of(block))[:, None]


def relaxed(
    update: Update,
    relaxation: inflate.Relaxation,
    share: float,
    block: np.ndarray,
    points: np.ndarray,
    part: Part,
) -> np.ndarray:
    """An update, followed by `RTPS` or `RTPP`."""
    result = update(block, points, part)
    after = inflate.anomalies_of(result[:, SUMMARIES:])
    wider = relaxation._relaxed(inflate.anomalies_of(block[:, : after.shape[1]]), after)
    result[:, SUMMARIES:] += wider - after
    result[:, VARIANCE] += share * (inflate.variance_of(wider) - inflate.variance_of(after))
    return result


def completed(
    feedback: Feedback,
    taper: Taper,
    network: Network,
    before: Array,
    after: Array,
    key: Key,
    distance: float | None,
) -> Feedback:
    """With H(x) (obs, member) of the members before and after the analysis."""
    cutoff, used = np.full(len(before), np.nan), feedback.qc == Flag.USED
    cutoff[used] = cutoffs(taper, network.quantity[used])
    rank = _ranks(before, network.value, network.error, [5, *key])
    background, analysis = (Hx.mean(axis=1, dtype=float) for Hx in (before, after))
    if distance is not None:
        feedback = feedback._replace(interpolation_error=np.where(used, distance, np.nan))
    return feedback._replace(background=background, analysis=analysis, rank=rank, cutoff=cutoff)


def _ranks(Hx: np.ndarray, value: np.ndarray, error: np.ndarray, key: Key) -> np.ndarray:
    """Each value's place among the members, once they have errors like its own."""
    random, found = np.random.default_rng(key), np.empty(len(value))
    # Drawn in the order of the values, so that the table's own order does not matter.
    for at in np.array_split(np.lexsort((Hx[:, 0], value)), Hx.size // 2**20 + 1):
        errors = random.standard_normal((len(at), Hx.shape[1]), np.float32)
        found[at] = np.heaviside(value[at, None] - Hx[at] - error[at, None] * errors, 0).sum(axis=1)
    return found


def _members_present(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each layer and member (layer, member) of a block has any value."""
    present = np.isfinite(block[..., 0])
    return present if present.all() else np.isfinite(block).any(axis=2)


def _refuse_empty_members(layers: Layers, labels: np.ndarray, stacks: list[Array]) -> None:
    """Refuse a member that is all NaN, from each stack's boxes of `_members_present`."""
    present = np.concatenate([np.any(list(boxes.flat), axis=0) for boxes in stacks])
    for name in dict.fromkeys(layers.field.tolist()):
        has_values = present[layers.field == name].any(axis=0)
        if has_values.any() and not has_values.all():
            raise InputError(
                f"In {name}, member {listing(labels[~has_values])} is all NaN. Drop it from the "
                "ensemble."
            )

"""Random fields as sums of plane waves through the sphere, at a cost linear in the points.

A wave with a normal random wave vector has a Gaussian correlation in chord distance: its cosine
gives the part that is the same at the antipode, and its sine the part that changes sign. Both
parts of the wanted correlation are fitted as mixtures of such Gaussians. A correlation that ends
or turns negative also needs waves of one wavelength, whose correlation is sin(r) / r.

Fixed levels are correlated through the waves' coefficients. On levels that follow the terrain each
wave has a vertical wavenumber too, so that the correlation goes by the true vertical distance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from geoassim.covariance.static import (
    Model,
    StaticCovariance,
    correlation_of_layers,
    heights_of,
    layers_under,
    std_at,
    std_columns,
)
from geoassim.errors import warn, whole_number
from geoassim.grids.blocks import Array, is_lazy, map_blocks, whole_columns
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layers, Layout, State, with_members
from geoassim.grids.sphere import EARTH_RADIUS_KM, chord_of_arc
from geoassim.grids.winds import SCALAR, across_component, error_directions, turn_of
from geoassim.limits import require
from geoassim.operators.interpolation import Sites
from geoassim.progress import shown_as

# One set of waves has the correlation to about 0.02, well within its members' noise.
_WAVES = 2048
_MEMBERS_A_SET = 128
_POINTS_AT_ONCE = 48
_GOOD_FIT, _POOR_FIT = 0.01, 0.05  # the largest error in a mixture's correlation


@shown_as("Drawing members")
def draw(model: Model, like: State, members: int, seed: int | None) -> State:
    members = whole_number(members, "members", 1)
    entropy = np.random.SeedSequence(
        None if seed is None else whole_number(seed, "seed", 0)
    ).entropy
    like = Layout(like).without_members
    layout = Layout(like)
    if not is_lazy(like):
        require(
            members * like.nbytes,
            f"A sample of {members:,} members",
            "Give `like` in chunks, with .chunk().",
        )
    models = dict.fromkeys(layout.fields, model)
    stacks = draw_columns(models, layout, layout.columns(like), members, entropy)
    return Layout(with_members(like, members)).ensemble(stacks)


def draw_columns(
    models: Mapping[str, Model],
    layout: Layout,
    like: list[Array],
    members: int,
    entropy: object,
) -> list[Array]:
    """Each stack's columns (layer, member, *grid), which are zero for fields without a model."""
    stds, layers = std_columns(models, layout), layers_under(models, layout)
    mixtures = {name: _Mixture.fitted_to(model) for name, model in models.items()}
    return [
        map_blocks(
            _Sampler(models, mixtures, layers, stack.layers, stack.grid, members, entropy),
            whole_columns(columns),
            members,
            std,
        )
        for stack, columns, std in zip(layout.stacks, like, stds, strict=True)
    ]


def draw_at(
    B: StaticCovariance, layout: Layout, sites: Sites, members: int, entropy: object
) -> tuple[list[np.ndarray], np.ndarray]:
    """The same fields of unit variance on each stack's grid, and at sites (site, member)."""
    mixtures = {name: _Mixture.fitted_to(model) for name, model in B.by_field.items()}

    def drawn(layers: Layers, own: slice, grid: Grid) -> np.ndarray:
        count, size = own.stop - own.start, grid.lat.size
        sampler = _Sampler(B.by_field, mixtures, layers, own, grid, members, entropy)
        return sampler(np.zeros((count, 1, size)), np.arange(size), np.ones((count, 1)))

    on_grid, at_sites = [], np.zeros((len(sites.row), members))
    for stack in layout.stacks:
        own, grid = stack.layers, stack.grid
        on_grid.append(drawn(B.layers, own, grid).reshape(-1, members, *grid.shape))
        if not len(at := np.flatnonzero((sites.layer >= own.start) & (sites.layer < own.stop))):
            continue
        # What varies by column is taken from the nearest grid point.
        node = sites.nodes[at, sites.node_weights[at].argmax(axis=1)]

        def near(arrays: Any, node: np.ndarray = node, size: int = grid.lat.size) -> list[Any]:
            return [a[node] if a is not None and len(a) == size else a for a in arrays]

        columns = {kind: near(arrays) for kind, arrays in B.layers.columns.items()}
        layers = replace(B.layers, x_axis=near(B.layers.x_axis), columns=columns)
        values = drawn(layers, own, Grid(("site",), sites.lat[at], sites.lon[at]))
        at_sites[at] = values[sites.layer[at] - own.start, :, np.arange(len(at))]
    return on_grid, at_sites


@dataclass(frozen=True, eq=False)
class _Mixture:
    """For each kind of wave: its length, weight, variance, and the phase that makes it a sine."""

    length: np.ndarray
    weight: np.ndarray
    variance: np.ndarray
    phase: np.ndarray
    is_gaussian: np.ndarray

    @classmethod
    def fitted_to(cls, model: Model) -> "_Mixture":
        half_turn, shortest = np.pi * EARTH_RADIUS_KM, min(model._shortest_km, EARTH_RADIUS_KM)
        near = np.concatenate([[0], np.geomspace(shortest / 3000, half_turn / 2, 400)])
        octaves = np.log2(np.array([shortest / 3000, 30 * EARTH_RADIUS_KM]) / model.length_km)
        gaussians = model.length_km * 2 ** (np.arange(*np.round(3 * octaves)) / 3)
        at_near, at_far = model.correlation(near.copy()), model.correlation(half_turn - near)
        for lengths in (gaussians, np.append(gaussians, shortest / np.arange(0.1, 16, 0.1))):
            is_gaussian, parts, misfit = np.arange(len(lengths)) < len(gaussians), [], 0
            here, there = (
                np.where(is_gaussian, np.exp(-(r**2) / 2), np.sinc(r / np.pi))
                for r in (chord_of_arc(d)[:, None] / lengths for d in (near, half_turn - near))
            )
            for sign, phase in ((1, 0.0), (-1, np.pi / 2)):
                wanted = (at_near + sign * at_far) / 2
                basis = (here + sign * there) / 2
                variance, _ = nnls(basis / basis[0], wanted, maxiter=100 * len(lengths))
                weight = variance / basis[0]
                misfit += basis @ weight - wanted
                parts.append((lengths, weight, variance, np.full(len(lengths), phase), is_gaussian))
            if (error := 0 if model._is_built_in else np.abs(misfit).max()) < _GOOD_FIT:
                break
        if error > _POOR_FIT:
            warn(
                f"Fields drawn from {type(model).__name__} miss its correlation by up to "
                f"{error:.2f}. Is it positive definite, and is `length` its scale?"
            )
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def waves(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Wave vectors (3, wave), phases and amplitudes."""
        # Weak short scales get more than their share of waves, or they would show as streaks.
        chance = self.variance**0.75 / (self.variance**0.75).sum()
        evenly = (np.arange(_WAVES) + random.uniform()) / _WAVES
        chosen = np.searchsorted(np.cumsum(chance), evenly * (1 - 1e-12))
        vectors = random.normal(size=(3, _WAVES))
        vectors /= np.where(self.is_gaussian[chosen], 1, np.linalg.norm(vectors, axis=0))
        vectors = vectors * EARTH_RADIUS_KM / self.length[chosen]
        return vectors, self.phase[chosen], np.sqrt(self.weight[chosen] / chance[chosen])


def _vertical_wavenumbers(model: Model, random: np.random.Generator) -> np.ndarray:
    """Radians in a vertical length scale, such that the mean of cos(m r) is the correlation."""
    r = np.append(0, np.geomspace(1e-3, 30, 600))[:, None]
    widths, single = np.geomspace(0.02, 1000, 50), np.arange(0.1, 16, 0.1)
    basis = np.hstack(
        [np.exp(-((r * widths) ** 2) / 2), *[np.cos(r * single)] * (not model._is_built_in)]
    )
    share, _ = nnls(basis, model._across_levels(r[:, 0].copy()), maxiter=100 * basis.shape[1])
    evenly = (random.permutation(_WAVES) + 0.5) / _WAVES
    chosen = np.searchsorted(np.cumsum(share / share.sum()), evenly)
    factor = np.where(chosen < len(widths), random.normal(size=_WAVES), 1)
    return np.append(widths, single)[chosen] * factor


@dataclass(frozen=True, eq=False)
class _Sampler:
    """The block function that draws the members of one stack."""

    models: Mapping[str, Model]
    mixtures: Mapping[str, _Mixture]
    layers: Layers
    own_layers: slice
    grid: Grid
    members: int
    entropy: object

    def __call__(self, block: np.ndarray, points: np.ndarray, std: np.ndarray) -> np.ndarray:
        valid = np.isfinite(block[:, 0])
        std = np.where(valid, std_at(std, points, valid), np.nan)
        drawn = np.zeros((len(block), self.members, len(points)), block.dtype)
        fields, families = self.layers.field[self.own_layers], self.layers.family[self.own_layers]
        for model in {
            id(self.models[n]): self.models[n] for n in fields if n in self.models
        }.values():
            own = np.array([self.models.get(name) is model for name in fields])
            chosen = [
                np.flatnonzero(own & (families == name)) for name in dict.fromkeys(families[own])
            ]
            for first in range(0, self.members, _MEMBERS_A_SET):
                members = slice(first, min(first + _MEMBERS_A_SET, self.members))
                self._fill(drawn[:, members], fields[own][0], chosen, members, points)
        drawn *= std[:, None]
        return drawn

    def _fill(
        self,
        drawn: np.ndarray,
        name: str,
        families: list[np.ndarray],
        members: slice,
        points: np.ndarray,
    ) -> None:
        """Draw, with unit variance, the families of layers that share one field's model."""
        model: Any = self.models[name]
        random, is_rotational = self._random(0, members.start), model._is_nondivergent
        first = self.own_layers.start
        heights = [heights_of(model, self.layers, first + c) for c in families]
        pairs = zip(families, heights, strict=True)
        coefficients = [self._coefficients(first + c, members, bool(own)) for c, own in pairs]
        if is_rotational:
            # Each wave of the streamfunction has a slope along its own wave vector.
            vectors = model._wind_waves(random, _WAVES)
            phase = random.uniform(0, 2 * np.pi, _WAVES)
            amplitude = np.full(_WAVES, np.sqrt(6 / _WAVES))
            directions = (vectors / np.linalg.norm(vectors, axis=0))[:, None]
            coefficients = [
                [one[:1] * np.tile(directions, one.shape[-1] // _WAVES) for one in of_family]
                for of_family in coefficients
            ]
        else:
            vectors, phase, amplitude = self.mixtures[name].waves(random)
            vectors = vectors if model._stretch is None else model._stretch @ vectors
        upward = _vertical_wavenumbers(model, random) if any(heights) else None
        for start in range(0, len(points), _POINTS_AT_ONCE):
            run = slice(start, start + _POINTS_AT_ONCE)
            # In float32 a cosine is many times faster, once its angle is within one turn.
            turns = (self.grid.position[points[run]] @ vectors - phase) / (2 * np.pi)
            turns -= np.rint(turns)
            waves = amplitude * np.cos(np.float32(2 * np.pi) * turns.astype(np.float32))
            if not is_rotational:
                waves /= np.sqrt(np.einsum("pw,pw->p", waves, waves))[:, None]
            for layers, of_family, levels in zip(families, coefficients, heights, strict=True):
                for layer, of_layer in zip(layers.tolist(), of_family, strict=True):
                    own = waves
                    if levels:
                        angle = np.nan_to_num(levels[first + layer][points[run], None]) * upward
                        angle = (angle % (2 * np.pi)).astype(np.float32)
                        own = np.hstack([waves * np.cos(angle), waves * np.sin(angle)])
                    drawn[layer, :, run] = self._combined(layer, of_layer @ own.T, points[run])

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))  # type: ignore[arg-type]

    def _coefficients(self, chosen: np.ndarray, members: slice, slopes: bool) -> list[np.ndarray]:
        """For each layer of one family, the waves' coefficients (scalar field, member, wave).

        Levels that `slope` share those of their time, for the cosines and then the sines.
        """
        layers, model = self.layers, self.models[self.layers.field[chosen[0]]]
        scalars = 1 if layers.component[chosen[0]] == SCALAR else 5
        # Both components of a wind are made of the same five scalar fields, on whatever grids.
        own = chosen[layers.field[chosen] == layers.field[chosen[0]]]
        family = np.flatnonzero(layers.family == layers.family[chosen[0]]).tolist()
        key = next(layer for layer in family if self.models.get(layers.field[layer]) is model)
        times = layers.time_index[own]
        shape = (times.max() + 1, scalars, 2 * _WAVES) if slopes else (len(own), scalars, _WAVES)
        draws = [
            self._random(1, member, key).normal(size=shape)
            for member in range(members.start, members.stop)
        ]
        noise = np.stack(draws, axis=2)
        if slopes:
            return [noise[time] for time in layers.time_index[chosen]]
        values, vectors = np.linalg.eigh(correlation_of_layers(model, layers, own))
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return list(np.tensordot(root, noise, 1)) * (len(chosen) // len(own))

    def _combined(self, layer: int, scalars: np.ndarray, points: np.ndarray) -> np.ndarray:
        if len(scalars) == 1:
            return scalars[0]
        component = self.layers.component[self.own_layers.start + layer]
        directions = across_component if len(scalars) == 3 else error_directions
        lat, lon = self.grid.lat.flat[points], self.grid.lon.flat[points]
        axis = self.layers.x_axis[self.own_layers.start + layer]
        turn = 0.0 if axis is None else turn_of(axis[points], lat, lon)
        loadings = directions(component, lat, lon, turn)
        return np.einsum("smp,ps->mp", scalars, loadings)

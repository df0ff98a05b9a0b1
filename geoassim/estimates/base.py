"""An estimate of the state, and the posterior that its analysis returns. Neither ever changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from geoassim.covariance.localization import Taper
from geoassim.errors import InputError
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Feedback, Screening
from geoassim.estimates.window import Step
from geoassim.grids.blocks import (
    Array,
    ByBlock,
    Region,
    chunked_like,
    defer,
    is_lazy,
    map_blocks,
    points_in,
)
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layout
from geoassim.grids.vectors import Vectors
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.squareroot import Link

# The outputs of an update are these, and then the members.
MEAN, VARIANCE, INCREMENT = range(SUMMARIES := 3)

Arrays = dict[str, Array]
Key = Sequence[int]  # tells one step's random numbers from another's
Pair = tuple[np.ndarray, np.ndarray]
Prediction = tuple[np.ndarray, np.ndarray, Network]  # the mean and variance of H(x), and its units


class Part(NamedTuple):
    """Which stack of a state a block belongs to, and the block's own grid."""

    number: int
    layers: slice
    grid: Grid
    is_exact: bool = False  # whether it is a sample, by which an approximation is judged

    def within(self, region: Region) -> "Part":
        return self._replace(grid=self.grid.within(region))


# From a block of the background (layer, member, point) and its points' numbers, the analysis
# (layer, output, point). A method solves for it once, and it is then applied block by block.
Update = Callable[[np.ndarray, np.ndarray, Part], np.ndarray]


class Solution(Protocol):
    """An update that was solved in observation space. Arrays run along the used observations."""

    @property
    def weights(self) -> np.ndarray:
        """(H B Hᵀ + R)⁻¹ d, or NaN where that is not formed."""

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part, /) -> np.ndarray: ...

    def predict(self, sites: Sites, count: int) -> Pair:
        """The increment and the error variance at `count` other observations."""

    def leave_one_out(self, station: np.ndarray) -> Pair:
        """By how much the other stations miss each value, and the std that is expected of that."""

    def sensitivity(self, used: Innovations, vectors: Vectors, gradients: np.ndarray) -> Pair:
        """The diagonal of H K; and gᵀ K (gradient, obs) for gradients g (value, gradient)."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """One analysis. Its values are lazy where the state is, and then it cannot `predict`."""

    estimate: "Estimate"
    summaries: list[Array]  # for each stack (layer, MEAN | VARIANCE | INCREMENT, *grid)
    feedback: Feedback
    network: Network  # the observations, in the units of the feedback
    predict: Callable[[ObservationOperator], Prediction]
    solution: Solution | None = None
    # For smoothers: the same update of an earlier ensemble, or the way back to the last analysis.
    carry_back: Callable[[list[Array]], list[Array]] = list  # by default unchanged
    link: Link | None = None
    earlier: Callable[[], list[list[Array]]] = list  # or a window's earlier means and variances
    errors: Any = None  # the `answers.base.Errors` of a method that has no members and no root


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(ABC):
    """The state and its uncertainty at one time."""

    vectors: Vectors
    limits: np.ndarray | None  # the bounds (lower | upper, layer)
    time: Any = None
    members: list[Array] = field(default_factory=list)  # for each stack (layer, member, *grid)
    reports: tuple[str, ...] = ()  # the optional feedback that its analyses fill in
    window: int = 0  # the forecast steps that an analysis runs the model through
    steps: tuple[Step, ...] = ()  # those of the next analysis, which `cycle` gives it

    @property
    def layout(self) -> Layout:
        return self.vectors.layout

    @property
    def values(self) -> list[Array]:
        """The state, as each stack's columns."""
        return self.members

    @property
    def localization(self) -> Taper:
        """That of the last analysis."""
        return None

    @abstractmethod
    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> Posterior: ...

    @abstractmethod
    def forecast(self, forecast: Forecast, key: Key) -> Self: ...

    @abstractmethod
    def roots(self, H: ObservationOperator, forecast: Forecast | None) -> tuple[np.ndarray, ...]:
        """The mean and a root S of the covariance, after any forecast; and H S before it."""

    @abstractmethod
    def saved(self) -> Arrays:
        """All that a later step needs."""

    @abstractmethod
    def restored(self, arrays: Arrays) -> Self: ...

    def for_smoother(self, smooth: bool | int) -> Self:
        """The same, ready for the `smooth` of `cycle`."""
        raise InputError(
            "smooth is True for KF, EKF, UKF, Var4D and IEnKS, and a lag in cycles, such as 5, for "
            "an ensemble filter. OI and Var3D carry no covariance through time, and so cannot "
            "smooth."
        )

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Further attributes and arguments of the `Analysis`, as far as they are computed."""
        return {}, {}


def updated(layout: Layout, columns: list[Array], outputs: int, update: Update) -> list[Array]:
    """Each stack's analysis (layer, output, *grid)."""
    return [
        map_blocks(_apply, array, outputs, *by_block(layout, number, update))
        for number, array in enumerate(columns)
    ]


def by_block(layout: Layout, number: int, update: Update) -> tuple[Any, Any]:
    """A stack's `Part` and its update, as the arguments of a block function."""
    stack = layout.stacks[number]
    parts = ByBlock(Part(number, stack.layers, stack.grid), Part.within, is_needed=True)
    if not is_lazy(update):
        return parts, update
    return parts, ByBlock(update, partial(_for_block, stack.grid.shape), parts)


def _apply(block: np.ndarray, points: np.ndarray, part: Part, update: Update) -> np.ndarray:
    return update(block, points, part)


@dataclass(frozen=True, eq=False)
class _Wrapped:
    outer: Callable[..., np.ndarray]
    inner: Update
    settings: tuple[object, ...]

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        return self.outer(self.inner, *self.settings, block, points, part)

    def __sizeof__(self) -> int:
        return self.inner.__sizeof__()


def wrapped(outer: Callable[..., np.ndarray], update: Update, *settings: object) -> Update:
    """The update `outer(update, *settings, block, points, part)`."""
    return defer(_Wrapped, outer, update, settings)


@runtime_checkable
class Local(Protocol):
    """An update that needs only the observations near a block."""

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part, /) -> np.ndarray: ...

    def __sizeof__(self) -> int:
        """By this a cluster knows not to move the whole about."""

    def rows_near(self, part: Part) -> np.ndarray: ...

    def restricted(self, rows: np.ndarray, points: np.ndarray, part: Part) -> Update: ...


def _for_block(shape: tuple[int, ...], update: Update, region: Region, part: Part) -> Update:
    if isinstance(update, _Wrapped):
        return replace(update, inner=_for_block(shape, update.inner, region, part))
    return _Near(update, shape, region, part) if isinstance(update, Local) else update


@dataclass(frozen=True, eq=False)
class _Near:
    """The whole update in its own process, and a block's share of it when it is sent to another."""

    update: Local
    shape: tuple[int, ...]
    region: Region
    part: Part

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        return self.update(block, points, part)

    def __reduce__(self) -> tuple[Any, ...]:
        part = self.part._replace(grid=replace(self.part.grid))  # which keeps no positions here
        rows, points = self.update.rows_near(part), points_in(self.region, self.shape)
        return itemgetter(0), ([self.update.restricted(rows, points, part)],)


def numbered(name: str, stacks: Sequence[Array]) -> Arrays:
    return {f"{name}_{number}": array for number, array in enumerate(stacks)}


def stacks_in(arrays: Arrays, name: str, like: list[Array]) -> list[Array]:
    """The inverse of `numbered`, in the chunks of `like`."""
    return [chunked_like(arrays[f"{name}_{number}"], old) for number, old in enumerate(like)]


def of_times(name: str, states: Mapping[int, list[Array]]) -> Arrays:
    """Several states' stacks, by a number for each state."""
    named = (numbered(f"{name}_{number}", stacks) for number, stacks in states.items())
    return {key: array for arrays in named for key, array in arrays.items()}


def times_in(arrays: Arrays, name: str, like: list[Array]) -> dict[int, list[Array]]:
    """The inverse of `of_times`, by ascending number."""
    numbers = {int(key.split("_")[-2]) for key in arrays if key.startswith(f"{name}_")}
    return {number: stacks_in(arrays, f"{name}_{number}", like) for number in sorted(numbers)}


def moments(members: list[Array]) -> list[Array]:
    """Each stack's (layer, MEAN | VARIANCE, *grid)."""
    return [np.stack([x.mean(axis=1), x.var(axis=1, ddof=1)], axis=1) for x in members]

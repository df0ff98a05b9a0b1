"""A window of forecast steps, in which each observation is used at its own time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geoassim.errors import InputError, either, warn, whole_number
from geoassim.estimates.forecast import Forecast
from geoassim.grids.blocks import Array, computed, defer
from geoassim.grids.layout import Layout
from geoassim.grids.times import show_time
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator

# Of a forecast's change. It leaves room for the numerical diffusion of more, shorter steps.
_MOST_APART = 0.5


@dataclass(frozen=True, eq=False)
class Step:
    """A cycle's forecast, in legs between the stops at which H is applied.

    The first cycle has no legs, and its one stop is the first state.
    """

    legs: tuple[Forecast, ...]
    elapsed: np.ndarray  # the share of the step at each stop
    shares: np.ndarray  # (stop, obs): interpolation in time, with the step's start as a stop
    H: ObservationOperator | None  # none if its observations are already in the window's start

    @classmethod
    def at_once(cls, H: ObservationOperator) -> "Step":
        return cls((), np.ones(1), np.ones((1, len(H.network.table))), H)

    def stops(self, layout: Layout, columns: list[Array]) -> Iterator[list[Array]]:
        """The states at the stops, one at a time."""
        yield columns
        for leg in self.legs:
            yield (columns := leg(layout, columns))

    def equivalents(
        self, stops: Iterable[list[Array]], layout: Layout | None = None
    ) -> tuple[Array, Network, list[Array]]:
        """H(x) (obs, member) at the observations' own times, and the last of the states."""
        assert self.H is not None
        total: Any = 0.0
        for number, columns in enumerate(stops):
            if self.shares[number].any() or number == len(self.legs):
                Hx, network = self.H(columns, layout)
                total = defer(_added, total, self.shares[number, :, None], Hx)
        return total, network, columns

    def check_legs(self, layout: Layout, columns: list[Array]) -> None:
        """Refuse a model that cannot stop on the way, as one that ignores `start` and `end`."""
        first, last = self.legs[0], self.legs[-1]
        direct = Forecast(first.model, first.start, last.end)(layout, columns)
        early = by_legs = first(layout, columns)
        for leg in self.legs[1:]:
            by_legs = leg(layout, by_legs)
        # In one pass, so that on dask no forecast runs twice.
        change, left, apart = computed(defer(_squares, direct, columns, early, by_legs))
        ignores_time = (left == 0) & (apart > 1e-12 * change)
        if ((change > 0) & (ignores_time | (apart > _MOST_APART**2 * change))).any():
            raise InputError(
                f"Observations lie between {show_time(first.start)} and {show_time(last.end)}, but "
                "the model gives another forecast if it stops at their times. Have it run exactly "
                "from start to end, or round the observations' times to those of the cycles."
            )


def _added(total: Any, share: np.ndarray, Hx: np.ndarray) -> np.ndarray:
    # NaN at a stop in which a row has no share must not reach it.
    return total + share * np.where(share > 0, Hx, 0)


def _squares(state: list[np.ndarray], *others: list[np.ndarray]) -> list[np.ndarray]:
    """For each of the others, by layer, the sum of its squared differences from a state."""

    def by_layer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.nansum(np.subtract(a, b, dtype=float).reshape(len(a), -1) ** 2, axis=1)

    return [np.concatenate(list(map(by_layer, state, other))) for other in others]


def next_start(steps: Sequence[Step], window: int) -> int:
    """Which of a window's cycles the next one starts from: 0 until it has its whole length."""
    return int(sum(bool(step.legs) for step in steps) == window)


def check_smoother(name: str, smooth: bool | int, window: int) -> None:
    if whole_number(smooth, "smooth", 1) > window:
        raise InputError(
            f"{name} smooths within its window, so smooth is True, or a lag of at most {window}. "
            f"For a lag of {smooth}, give it window={smooth}."
        )


def count_unconverged(name: str, time: Any, costs: list[float], before: int, cure: str) -> int:
    """Warn of the first minimisation that has not converged, the tenth, the hundredth and so on."""
    if (count := before + 1) in (1, 10, 100, 1000, 10_000):
        when = "" if time is None else f" at {show_time(time)}"
        again = f", nor in {before:,} earlier cycles" * (count > 1)
        history = ", ".join(f"{cost:.5g}" for cost in costs)
        where = either(' result.attrs["unconverged"] counts such cycles.', "") * (time is not None)
        warn(f"{name} has not converged{when}{again}. Its cost was {history}. {cure}{where}")
    return count

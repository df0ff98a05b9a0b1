"""Smoothers, which leave a record "smoothed" of the mean and variance for every cycle."""

from abc import ABC, abstractmethod

import numpy as np

from geoassim.cycling.archive import Memory, Store
from geoassim.estimates.base import (
    INCREMENT,
    Arrays,
    Estimate,
    Posterior,
    moments,
    numbered,
    of_times,
    times_in,
)
from geoassim.estimates.square_root import summaries_of
from geoassim.grids.blocks import Array
from geoassim.squareroot import Link


class RauchTungStriebel:
    """Archives the link from each analysis to the one before, and follows them back at the end."""

    link: Link | None = None

    def update(self, posterior: Posterior) -> None:
        self.link = posterior.link

    def note(self, archive: Memory | Store, number: int) -> None:
        if self.link is not None:
            archive.put("link", number - 1, self.link._asdict())

    def finish(self, archive: Memory | Store, count: int, estimate: Estimate) -> None:
        mean, root = (estimate.saved()[name] for name in ("mean", "root"))
        for number in reversed(range(count)):
            if number < count - 1:
                mean, root = Link(**archive.get("link", number)).back(mean, root)
            summaries = summaries_of(estimate.vectors, mean, root)
            archive.put("smoothed", number, numbered("summary", summaries))

    def records(self, done: int) -> dict[str, int]:
        """How many of each kind `done` cycles have left."""
        return {"link": done - 1}

    def saved(self) -> Arrays:
        return {}

    def restore(self, arrays: Arrays, estimate: Estimate) -> None:
        pass


class Lagged(ABC):
    """Keeps something of the last `lag` cycles and the present one, from which records are made."""

    def __init__(self, lag: int) -> None:
        self.lag = lag
        self.kept: list[list[Array]] = []  # oldest first

    @abstractmethod
    def _summaries(self, kept: list[Array]) -> list[Array]: ...

    def note(self, archive: Memory | Store, number: int) -> None:
        if number >= self.lag:
            self._put(archive, number, self.lag)

    def finish(self, archive: Memory | Store, count: int, estimate: Estimate) -> None:
        for back in range(min(self.lag, count)):
            self._put(archive, count - 1, back)

    def _put(self, archive: Memory | Store, number: int, back: int) -> None:
        summaries = self._summaries(self.kept[-1 - back])
        archive.put("smoothed", number - back, numbered("summary", summaries))

    def records(self, done: int) -> dict[str, int]:
        return {"smoothed": done - self.lag}


class FixedLag(Lagged):
    """Keeps ensembles, and updates them all."""

    def update(self, posterior: Posterior) -> None:
        del self.kept[: -self.lag]
        for number, old in enumerate(self.kept):
            self.kept[number] = posterior.carry_back(old)
        self.kept.append(posterior.estimate.members)

    def _summaries(self, kept: list[Array]) -> list[Array]:
        return moments(kept)

    def saved(self) -> Arrays:
        return of_times("earlier", dict(enumerate(self.kept[:-1])))

    def restore(self, arrays: Arrays, estimate: Estimate) -> None:
        self.kept = [*times_in(arrays, "earlier", estimate.members).values(), estimate.members]


class WithinWindow(Lagged):
    """Keeps the means and variances that the last analysis found along its window."""

    def update(self, posterior: Posterior) -> None:
        present = [summary[:, :INCREMENT] for summary in posterior.summaries]
        self.kept = [*posterior.earlier()[-self.lag :], present]

    def _summaries(self, kept: list[Array]) -> list[Array]:
        return kept

    def saved(self) -> Arrays:
        return of_times("smoothed", dict(enumerate(self.kept)))

    def restore(self, arrays: Arrays, estimate: Estimate) -> None:
        like = [np.zeros(0)] * len(estimate.layout.stacks)
        self.kept = list(times_in(arrays, "smoothed", like).values())


Smoother = RauchTungStriebel | FixedLag | WithinWindow


def smoother_for(smooth: bool | int, window: int) -> Smoother:
    if window:
        return WithinWindow(window if smooth is True else smooth)
    return RauchTungStriebel() if smooth is True else FixedLag(int(smooth))

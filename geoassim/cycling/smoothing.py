"""Smoothers, which leave a record "smoothed" of the mean and variance for every cycle."""

import numpy as np

from geoassim.cycling.archive import Memory, Store
from geoassim.estimates.base import Arrays, Estimate, Posterior, numbered, stacks_in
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


class FixedLag:
    """Keeps the ensembles of the last `lag` cycles and the present one, and updates them all."""

    def __init__(self, lag: int) -> None:
        self.lag = lag
        self.ensembles: list[list[Array]] = []  # oldest first

    def update(self, posterior: Posterior) -> None:
        del self.ensembles[: -self.lag]
        for number, old in enumerate(self.ensembles):
            self.ensembles[number] = posterior.carry_back(old)
        self.ensembles.append(posterior.estimate.members)

    def note(self, archive: Memory | Store, number: int) -> None:
        if number >= self.lag:
            self._put(archive, number, self.lag)

    def finish(self, archive: Memory | Store, count: int, estimate: Estimate) -> None:
        for back in range(min(self.lag, count)):
            self._put(archive, count - 1, back)

    def _put(self, archive: Memory | Store, number: int, back: int) -> None:
        members = self.ensembles[-1 - back]
        summaries = [np.stack([x.mean(axis=1), x.var(axis=1, ddof=1)], axis=1) for x in members]
        archive.put("smoothed", number - back, numbered("summary", summaries))

    def records(self, done: int) -> dict[str, int]:
        return {"smoothed": done - self.lag}

    def saved(self) -> Arrays:
        earlier = (numbered(f"earlier_{n}", old) for n, old in enumerate(self.ensembles[:-1]))
        return {name: array for arrays in earlier for name, array in arrays.items()}

    def restore(self, arrays: Arrays, estimate: Estimate) -> None:
        names = [f"earlier_{n}" for n in range(self.lag) if f"earlier_{n}_0" in arrays]
        self.ensembles = [
            *(stacks_in(arrays, n, estimate.members) for n in names),
            estimate.members,
        ]

"""Smoothers, which leave a record "smoothed" of the mean and variance for every cycle."""

from geoassim.cycling.archive import Memory, Store
from geoassim.errors import InputError, whole_number
from geoassim.estimates.base import Stepper, numbered
from geoassim.estimates.ensemble import EnsembleStepper
from geoassim.estimates.square_root import ExactStepper
from geoassim.squareroot import Link


class RauchTungStriebel:
    def __init__(self, stepper: ExactStepper) -> None:
        if (stepper.method.inflation or 1) < 1:
            raise InputError("The smoother needs an inflation of at least 1.")
        self.stepper, stepper.is_smoothing = stepper, True

    def note(self, archive: Memory | Store, number: int) -> None:
        if self.stepper.link is not None:
            archive.put("link", number - 1, self.stepper.link._asdict())

    def finish(self, archive: Memory | Store, count: int) -> bool:
        estimate = self.stepper.mean, self.stepper.root
        for number in reversed(range(count)):
            if number < count - 1:
                estimate = Link(**archive.get("link", number)).back(*estimate)
            archive.put("smoothed", number, numbered("summary", self.stepper.summaries(*estimate)))
        return True


class FixedLag:
    def __init__(self, stepper: EnsembleStepper, lag: int) -> None:
        self.stepper, stepper.lag = stepper, lag

    def note(self, archive: Memory | Store, number: int) -> None:
        if number >= self.stepper.lag:
            self._put(archive, number, self.stepper.lag)

    def finish(self, archive: Memory | Store, count: int) -> bool:
        for back in range(min(self.stepper.lag, count)):
            self._put(archive, count - 1, back)
        return True

    def _put(self, archive: Memory | Store, number: int, back: int) -> None:
        archive.put("smoothed", number - back, numbered("summary", self.stepper.smoothed(back)))


def smoother_for(stepper: Stepper, smooth: bool | int) -> RauchTungStriebel | FixedLag | None:
    if not smooth:
        return None
    if isinstance(stepper, ExactStepper) and stepper.limits is not None:
        raise InputError("The smoother of an exact filter cannot keep bounds. Use an ensemble.")
    if isinstance(stepper, ExactStepper) and smooth is True:
        return RauchTungStriebel(stepper)
    if isinstance(stepper, EnsembleStepper) and smooth is not True:
        return FixedLag(stepper, whole_number(smooth, "smooth", 1))
    raise InputError(
        "smooth is True for KF, EKF and UKF, and a lag in cycles, such as 5, for an ensemble. "
        "OI and Var3D carry no covariance through time, and so cannot smooth."
    )

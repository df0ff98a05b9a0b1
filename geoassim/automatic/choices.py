"""The user's choices, and the method that they name."""

from dataclasses import dataclass
from typing import Any

from geoassim.checks import BackgroundCheck, BuddyCheck
from geoassim.covariance.inflation import AdaptiveInflation
from geoassim.covariance.localization import GaspariCohn
from geoassim.errors import InputError, listing, option
from geoassim.estimates.screening import Checks
from geoassim.methods.base import Method
from geoassim.methods.ensrf import RHF, EnKF, EnSRF
from geoassim.methods.hybrid import Hybrid
from geoassim.methods.kf import EKF, KF, UKF
from geoassim.methods.letkf import LETKF
from geoassim.methods.oi import OI
from geoassim.methods.var3d import Var3D
from geoassim.robust import StudentT

STATIC_METHODS = {"oi": OI, "var3d": Var3D}
EXACT_METHODS = {"kf": KF, "ekf": EKF, "ukf": UKF}
ENSEMBLE_METHODS = {"letkf": LETKF, "ensrf": EnSRF, "enkf": EnKF, "rhf": RHF, "hybrid": Hybrid}
METHODS: dict[str, Any] = {**STATIC_METHODS, **EXACT_METHODS, **ENSEMBLE_METHODS}

Notes = list[tuple[str, str]]  # a topic and a text for each thing that was chosen or fitted


@dataclass(frozen=True)
class Choices:
    """The options of the same names. None leaves a choice to the data."""

    method: str | None = None
    cutoff: str | None = None
    inflation: str | None = None
    std: float | None = None
    length: str | None = None
    family: str | None = None
    trend: Any = None
    representativeness: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    robust: bool = False
    checks: bool = True
    step: float | None = None

    @property
    def quality_control(self) -> Checks:
        return [BuddyCheck(), BackgroundCheck()] * self.checks + [StudentT()] * self.robust

    def method_name(self, default: str, has_grid: bool, has_members: bool) -> str:
        """The method, after refusing any choice that it would leave idle."""
        name = (self.method or default).lower()
        if name not in METHODS:
            raise InputError(
                f"There is no method {self.method!r}; there are {listing(METHODS, 20)}."
            )
        is_given, own_covariance = self.std is not None, has_members and name in ENSEMBLE_METHODS
        std, length, family = map(option, ("std", "length", "family"))
        conflicts = {
            f"{option('cutoff')} and {option('inflation')} belong to an ensemble: add "
            f"{option('method', 'letkf')}.": (
                name not in ENSEMBLE_METHODS and (self.cutoff or self.inflation)
            ),
            f"{option('step')} makes a grid, but the background has its own.": (
                has_grid and self.step is not None
            ),
            f"Give both {std} and {length}, or neither to have them fitted.": (
                is_given != (self.length is not None)
            ),
            f"{std}, {length} and {family} are of no use: the ensemble has its own covariance.": (
                (is_given or self.family) and own_covariance and name != "hybrid"
            ),
            f"{family} and {option('representativeness', 'auto')} need a fit: leave out {std} and "
            f"{length}.": is_given and (self.family or self.representativeness == "auto"),
            f"{option('trend')} belongs to {option('method', 'oi')}.": self.trend and name != "oi",
            f"{option('method', 'hybrid')} needs an ensemble as {option('background')}.": (
                name == "hybrid" and not has_members
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise InputError(message)
        return name

    def make(self, name: str, covariance: Any, trend: Any = None) -> Method:
        settings: dict[str, Any] = {}
        if (self.lower_bound, self.upper_bound) != (None, None):
            settings["bounds"] = self.lower_bound, self.upper_bound
        if name == "hybrid" or name not in ENSEMBLE_METHODS:
            settings["covariance"] = covariance
        if name in ENSEMBLE_METHODS:
            settings["taper"] = (
                "auto" if self.cutoff in (None, "auto") else GaspariCohn(str(self.cutoff))
            )
        if self.inflation == "adaptive":
            settings["inflation"] = AdaptiveInflation()
        elif self.inflation is not None:
            settings["inflation"] = number_or_word(self.inflation, "inflation", "adaptive")
        own = {"oi": {"trend": self.trend or trend}, "enkf": {"seed": 0}}
        return METHODS[name](**settings, **own.get(name, {}))


def number_or_word(text: str, keyword: str, word: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option(keyword)} must be a positive number or {word}, not {text!r}.")

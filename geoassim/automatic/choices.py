"""The user's choices, and the method that they name."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from geoassim.checks import BackgroundCheck, BuddyCheck
from geoassim.covariance.inflation import AdaptiveInflation
from geoassim.covariance.localization import GaspariCohn
from geoassim.covariance.models import Covariance
from geoassim.errors import InputError, listing, option
from geoassim.estimates.screening import Checks
from geoassim.methods import METHODS
from geoassim.methods.base import Method
from geoassim.robust import StudentT
from geoassim.transforms import IDENTITY, transform_of

_FITTED = ("slope", "anisotropy", "local_variance")


@dataclass(frozen=True)
class Choices:
    """The options of the same names. None leaves a choice to the data."""

    method: str | None = None
    cutoff: str | None = None
    inflation: str | None = None
    std: Any = None  # a number or a text such as "20%", or a dict of those by quantity
    length: str | None = None
    family: str | None = None
    trend: Any = None
    representativeness: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    robust: bool = False
    checks: bool = True
    step: float | None = None
    vertical: str | None = None
    covariates: Mapping[str, Any] = field(default_factory=dict)  # each one's field, or None
    slope: bool | None = None
    transform: str | None = None
    anisotropy: bool | tuple[float, float] | None = None
    local_variance: bool | None = None
    keep_suspects: bool = False
    tolerance: float | None = None

    def __post_init__(self) -> None:
        transform_of(self.transform)
        if isinstance(way := self.anisotropy, tuple) and not (len(way) == 2 and way[0] >= 1):
            raise InputError(f"{option('anisotropy')} takes a ratio of at least 1 and an azimuth.")

    @property
    def of_fusion(self) -> list[str]:
        """The options that are set, and that only OI of one quantity at stations has."""
        is_transformed = transform_of(self.transform) is not IDENTITY
        own = {name: getattr(self, name) for name in ("covariates", *_FITTED)}
        return [
            option(name) for name, is_set in (own | {"transform": is_transformed}).items() if is_set
        ]

    @property
    def quality_control(self) -> Checks:
        return [BuddyCheck(), BackgroundCheck()] * self.checks + [StudentT()] * self.robust

    def method_type(self, default: str, has_grid: bool, has_members: bool) -> type[Method]:
        """The method, after refusing any choice that it would leave idle."""
        if (method := METHODS.get(name := (self.method or default).lower())) is None:
            raise InputError(
                f"There is no method {self.method!r}; there are {listing(METHODS, 20)}."
            )
        is_given, takes_covariance = self.std is not None, method._takes("covariance")
        std, length, family = map(option, ("std", "length", "family"))
        conflicts = {
            f"{option('cutoff')} and {option('inflation')} belong to an ensemble: add "
            f"{option('method', 'letkf')}.": (
                not method._has_members and (self.cutoff or self.inflation)
            ),
            f"{option('tolerance')} belongs to {option('method', 'letkf')} or hybrid.": (
                self.tolerance is not None and not method._takes("tolerance")
            ),
            f"With an ensemble, {option('vertical')} needs a distance as {option('cutoff')} too.": (
                self.vertical and method._has_members and self.cutoff in (None, "auto")
            ),
            f"{option('step')} makes a grid, but the background has its own.": (
                has_grid and self.step is not None
            ),
            f"Give both {std} and {length}, or neither to have them fitted.": (
                is_given != (self.length is not None)
            ),
            f"{std}, {length} and {family} are of no use: the ensemble has its own covariance.": (
                (is_given or self.family) and has_members and not takes_covariance
            ),
            f"{family} and {option('representativeness', 'auto')} need a fit: leave out {std} and "
            f"{length}.": is_given and (self.family or self.representativeness == "auto"),
            f"{listing(self.of_fusion)} can be used only with {option('method', 'oi')}.": (
                self.of_fusion and not method._takes("covariates")
            ),
            f"{listing(map(option, _FITTED))} need a fit: leave out {std} and {length}.": (
                is_given and any(getattr(self, name) for name in _FITTED)
            ),
            f"{option('slope')} is that of a {option('background')}: give one.": (
                self.slope and not has_grid
            ),
            f"{option('trend')} belongs to {option('method', 'oi')}.": self.trend
            and not method._takes("trend"),
            f"{option('method', name)} needs an ensemble as {option('background')}.": (
                method._has_members and takes_covariance and not has_members
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise InputError(message)
        return method

    def std_of(self, *names: str) -> Any:
        """The background's error that is given under the first of some names."""
        if not isinstance(self.std, Mapping):
            return self.std
        return next((self.std[name] for name in names if name in self.std), None)

    def across_levels(self, covariance: Covariance) -> Covariance:
        return replace(covariance, vertical=self.vertical) if self.vertical else covariance

    def make(self, method: type[Method], covariance: Any, trend: Any = None, **more: Any) -> Method:
        """The method, with those of the choices that it takes."""
        bounds, inflation = (self.lower_bound, self.upper_bound), self.inflation
        settings: dict[str, Any] = {
            "covariance": covariance,
            "trend": self.trend or trend,
            "seed": 0,
            "tolerance": self.tolerance,
            **more,
        }
        settings["bounds"] = None if bounds == (None, None) else bounds
        settings["taper"] = (
            "auto"
            if self.cutoff in (None, "auto")
            else GaspariCohn(str(self.cutoff), self.vertical)
        )
        if inflation == "adaptive":
            settings["inflation"] = AdaptiveInflation()
        elif inflation is not None:
            settings["inflation"] = number_or_word(inflation, "inflation", "adaptive")
        return method(**{name: value for name, value in settings.items() if method._takes(name)})


def number_or_word(text: str, keyword: str, word: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option(keyword)} must be a positive number or {word}, not {text!r}.")

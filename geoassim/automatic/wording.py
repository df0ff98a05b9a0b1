"""A fit in words, as far as the data determine it."""

from dataclasses import fields, replace

import numpy as np

from geoassim.automatic.fusion import Fusion, adds_nothing
from geoassim.covariance.anisotropy import Anisotropic
from geoassim.covariance.fitting.departures import BACKGROUND
from geoassim.covariance.models import Covariance
from geoassim.notes import Notes
from geoassim.transforms import IDENTITY


def described(covariance: Covariance, units: str) -> str:
    parts = [type(covariance).__name__]
    for field in fields(covariance):
        if (value := getattr(covariance, field.name)) is not None:
            own = "km" if "length" in field.name else units * (field.name == "std")
            amount = value if isinstance(value, str) else f"{float(f'{value:.4g}'):,g} {own}"
            parts.append(f"{field.name.replace('_', ' ')} {amount}".strip())
    return ", ".join(parts)


def of_covariance(model: Covariance, units: str, width: float | None) -> str:
    """About an unknown mean, a length beyond the network's `width` and its std trade off."""
    shape = model._scaled[0] if isinstance(model, Anisotropic) else model
    if width is None or model.length_km < width:
        return described(replace(shape, std=model.std), units)
    distances = [float(f"{share * width:.1g}") for share in (0.1, 0.5)]
    near, far = float(model.std) * np.sqrt(2 - 2 * model.correlation(np.array(distances)))
    return (
        f"{type(shape).__name__}; places {distances[0]:,g} km apart differ by {near:.3g} {units} "
        f"(rms), and {distances[1]:,g} km apart by {far:.3g}; the length is beyond the network"
    )


def of_fusion(fusion: Fusion) -> Notes:
    notes, seen = Notes(), fusion.departures
    places = np.unique([seen.table.lat[seen.usable], seen.table.lon[seen.usable]], axis=1).shape[1]
    if places < 10:
        notes.append(
            ("  caution", f"with {places} stations the stated errors may be far too small")
        )
    if fusion.transform is not IDENTITY:
        notes.append(
            ("  transform", f"{fusion.transform}; the figures of this fit are on its scale")
        )
    slopes = fusion.slopes | ({BACKGROUND: fusion.model_slope} if fusion.model_slope else {})
    for name, (mean, error, scatter) in slopes.items():
        text = f"{mean + (name == BACKGROUND):.3g} ± {error:.2g} on {name}"
        text += f", and ± {scatter:.2g} from time to time" * (scatter > error)
        if name == BACKGROUND and name not in fusion.slopes:
            text += "; it is kept at 1"
        elif name == BACKGROUND and adds_nothing(slopes[name]):
            text += ", so the model adds nothing"
        notes.append(("  slope", text))
    if (way := fusion.direction) is not None:
        text = f"lengths are {way.ratio:g} times as long along the azimuth {way.azimuth:g}°"
        notes.append(("  anisotropy", text))
    if fusion.local is not None:
        factors = fusion.local(fusion.local.tree.data)
        text = f"errors are {factors.min():.2g} to {factors.max():.2g} times as large, by place"
        notes.append(("  local variance", text))
    return notes

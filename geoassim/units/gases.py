"""The gas that a quantity's names speak of, and its molar mass."""

import re

# Grams a mole. Water vapour is absent: its mass and mole fractions are not in proportion.
_GASES = {
    "nitrogen dioxide|no2": 46.0055,
    "nitrogen monoxide|nitric oxide": 30.0061,
    "nitrous oxide|n2o": 44.0128,
    "nitric acid|hno3": 63.0128,
    "ammonia|nh3": 17.0305,
    "carbon monoxide": 28.0101,
    "carbon dioxide|co2": 44.0095,
    "methane|ch4": 16.0425,
    "formaldehyde|hcho|ch2o": 30.026,
    "sul[fp]h?ur dioxide|so2": 64.064,
}
# These are words and abbreviations too, so they count only among words that name no other thing.
_SHORT = {"no": 30.0061, "co": 28.0101}
_NEUTRAL = (
    r"tc|x|[vm]?mr|conc\w*|species|mass|mole|molar|volume|mixing|ratio|fraction|of|in|dry|air|total"
    r"|column|surface|sfc|obs\w*|mean|pp[mbt]v?"
)
_OZONE = 47.9982
# O3 is glued to all manner of words (gtco3, O3mr), but it also ends NO3, SO3 and CO3.
_OZONE_NAMES = r"ozone|columno3|(?<!n)(?<!\b[sc])(?<![3ah]c)o3"
# The mass is then that of an atom of the gas, or of a family of gases.
_COUNTED_OTHERWISE = r"\b(expressed as|as [ncs]|(no2?|nh3|n2o) n|(co2?|ch4) c|so2 s|non methane)\b"


def molar_mass(names: str) -> float | None:
    """Kilograms a mole, if the names are of one known gas."""
    words = re.sub(r"[\W_]+", " ", names.lower())
    found = {
        mass
        for gas, mass in _GASES.items()
        if re.search(rf"\b(tc|x)?({gas})([vm]?mr|conc)?\b", words)
    }
    for name in re.split(r"[,()]", names.lower())[:1] + names.lower().split(", ")[1:]:
        rest = re.sub(rf"\b({_NEUTRAL})\b", "", re.sub(r"[\W_]+", " ", name)).strip()
        if match := re.fullmatch(r"(?:tc|x)?(no|co)(?:[vm]?mr|conc)?", rest):
            found.add(_SHORT[match[1]])
    if re.search(_OZONE_NAMES, words):
        found.add(_OZONE)
    if len(found) != 1 or re.search(_COUNTED_OTHERWISE, words):
        return None
    return found.pop() / 1000

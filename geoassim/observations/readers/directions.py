"""Whether a direction is where the wind comes from or where it goes."""

import re
from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from geoassim.errors import option, warn
from geoassim.notes import Notes
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.columns import name_words, words
from geoassim.observations.readers.products.base import Product

_CONVENTION = r"(convention|sense|direction)"
_SENSES = {
    "to": rf"oceanographic\w* {_CONVENTION}|\b(blow\w*|go\w*|flow\w*|point\w*) to(wards?)?\b"
    r"|\b(to|towards?) which\b|\bto direction\b|direction towards?\b",
    "from": rf"meteorological {_CONVENTION}|\b(blow\w*|com\w*|flow\w*) from\b|\bfrom which\b"
    r"|\bfrom direction\b",
}
_SCATTEROMETER = r"scatterometer|\b(a|o|h|quik|rapid) ?scat\b|seawinds"
_NORTH = r"\b(relative|respect|referenced?) to\b|\b(to|from) (true |magnetic )?north\b"


def _sense_in(texts: Iterable[object]) -> str:
    """The one sense that some texts speak of, or nothing."""
    text = " | ".join(words(str(one)) for one in texts)
    found = [sense for sense, pattern in _SENSES.items() if re.search(pattern, text)]
    return found[0] if len(found) == 1 else ""


def senses_in(dataset: xr.Dataset, names: Iterable[Hashable]) -> dict[str, str]:
    """For each variable "to" or "from" if attributes say so, or "doubtful" where both are usual."""
    texts = [text for text in dataset.attrs.values() if isinstance(text, str)]
    sentences = [one for text in texts for one in re.split(r"[.;]\s|\n", text.lower())]
    general = _sense_in(one for one in sentences if re.search(r"wind.dir", one))
    if not general and re.search(_SCATTEROMETER, words(" ".join(texts))):
        general = "doubtful"
    return {
        str(name): _sense_in(t for t in dataset[name].attrs.values() if isinstance(t, str))
        or general
        for name in names
    }


def is_where_it_goes(
    name: str, columns: Mapping[str, str], product: Product, cells: Cells, notes: Notes
) -> bool:
    """By the user's word, or else the file's. What neither states is noted as assumed."""
    if "direction_to" in columns or "direction_from" in columns:
        return "direction_to" in columns
    if product.directions_come_from:
        return False
    stated = next((s for own, s in cells.senses.items() if name_words(own) == name_words(name)), "")
    if stated == "turned":
        notes.append(("Wind", f"{name} is stored as where the wind goes, and is turned round"))
    if stated in (*_SENSES, "turned"):
        return stated == "to"
    own = re.sub(_NORTH, "", name_words(name))
    if re.search(r"\b(to|towards?)\b", own):
        return True
    if product.name or re.search(r"\bfrom\b", own):
        return False
    other = f"If it is where the wind goes, give {option('columns', {'direction_to': name})}"
    if stated == "doubtful":
        warn(
            f"{cells.path} does not say that {name} is where the wind comes from, as is assumed. "
            f"A scatterometer's often is not. {other}; if not, "
            f"{option('columns', {'direction_from': name})}."
        )
    notes.append(("Assumed", f"{name} is where the wind comes from. {other}"))
    return False

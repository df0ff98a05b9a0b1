"""The values that a netCDF file's flags rule out, by what CF or ARM say that the flags mean."""

import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.errors import listing, option
from geoassim.grids import axes
from geoassim.grids.validity import without_invalid
from geoassim.notes import Notes
from geoassim.observations.readers.columns import words

_QUALITY = r"(quality|qual|qc|qa)( (flags?|level|control|indicator))?"
# A flag of all that is measured at a place.
_GENERAL = rf"((main|overall|data|pixel|product|retrieval|wvc) )*{_QUALITY}"
_BAD = (
    r"\b(bad|fail(s|ed|ure)?|invalid|reject(ed)?|erroneous|wrong|faulty|suspect|suspicious|worst"
    r"|unusable|discard(ed)?|do not use|not (valid|successful))\b"
)
_DENIED = r"\b(no|not|non|never) (\w+ )?(bad|fail|invalid|reject|suspect|suspicious)"
_GOOD = r"\b(good|best|ok|normal|nominal|valid|pass(ed)?|success|acceptable|excellent|no error)\b"


class _Meaning(NamedTuple):
    """It holds where the bits under `mask` are `value`, or with no value where any is set."""

    text: str
    mask: int
    value: int | None
    is_bad: bool

    def holds(self, codes: np.ndarray) -> np.ndarray:
        bits = codes & np.int64(self.mask)
        return bits != 0 if self.value is None else bits == self.value


def ruled_out(
    dataset: xr.Dataset, sizes: dict[Hashable, int], name: str, notes: Notes
) -> np.ndarray:
    """Whether each of a variable's values, laid out as `sizes`, is flagged as bad."""
    is_bad = np.zeros(tuple(sizes.values()), bool)
    for flag in _flags_of(dataset, name, sizes) if name in dataset.variables else ():
        if not (meanings := list(_meanings(dataset.variables[flag], dataset.attrs))):
            continue
        field = without_invalid(axes.loaded(dataset.variables[flag]))
        is_known = np.isfinite(field.values)
        codes = np.where(is_known, field.values, 0).astype(np.int64)
        bad, unjudged = [], []
        for meaning in meanings:
            if not (holds := meaning.holds(codes) & is_known).any():
                continue
            if meaning.is_bad:
                is_bad |= xr.Variable(field.dims, holds).set_dims(sizes).values
                bad.append(meaning.text)
            elif meaning.value != 0 and not _is_good(meaning):
                unjudged.append(meaning.text + f" ({meaning.value})" * (meaning.mask == -1))
        notes += [("  flags", f"{flag} calls bad: {listing(bad)}")] * bool(bad)
        if unjudged:
            good = [one.value for one in meanings if one.mask == -1 and _is_good(one)]
            usual = "VALUE" if meanings[0].mask == -1 else 0
            choice = option("where", f"{flag}={next(iter(good), usual)}")
            text = f"{flag} also has {listing(unjudged)}, which are used; choose as with {choice}"
            notes.append(("  flags", text))
    return is_bad.ravel()


def _is_good(meaning: _Meaning) -> bool:
    # A bit is named for what it tells of, and may be set where that is not so.
    return (
        meaning.value is not None
        and not meaning.is_bad
        and bool(re.search(_GOOD, words(meaning.text)))
    )


def _ancillaries(field: xr.Variable) -> list[str]:
    names = re.split(r"[\s,]+", axes.text_attribute(field, "ancillary_variables"))
    return [name.rpartition("/")[2] for name in names]


def _flags_of(dataset: xr.Dataset, name: Hashable, sizes: dict[Hashable, int]) -> list[Hashable]:
    """Those that it names or that are named for it, or else those that are no variable's own."""
    variables = dataset.variables
    fitting = {
        other: words(str(other))
        for other, field in variables.items()
        if other != name and field.dtype.kind in "iuf" and set(field.dims) <= set(sizes)
    }
    own = re.escape(words(str(name).rpartition("/")[2]))
    found = [
        other
        for other, text in fitting.items()
        if (other in _ancillaries(variables[name]) and _is_flag(variables[other], text))
        or re.fullmatch(rf"{own} ({_QUALITY}|flags?)|({_QUALITY}|flags?) {own}", text)
    ]
    return found or [
        other
        for other, text in fitting.items()
        if re.fullmatch(_GENERAL, text)
        and not any(other in _ancillaries(field) for field in variables.values())
    ]


def _is_flag(field: xr.Variable, name: str) -> bool:
    return "flag_meanings" in field.attrs or name.startswith("qc ")


def _numbers(field: xr.Variable, key: str) -> list[int]:
    """Some files have them as a text, such as "1s, 2s"."""
    given = field.attrs.get(key, [])
    if isinstance(given, str):
        return [int(number) for number in re.findall(r"-?\d+", given)]
    return np.atleast_1d(given).astype(np.int64).tolist()


def _meanings(field: xr.Variable, of_file: dict[Any, Any]) -> Iterator[_Meaning]:
    masks, values = _numbers(field, "flag_masks"), _numbers(field, "flag_values")
    texts, verdicts = (
        given.split() if isinstance(given := field.attrs.get(key, ""), str) else list(given)
        for key in ("flag_meanings", "flag_assessments")
    )
    if texts and {len(masks), len(values)} - {0} == {len(texts)}:
        for at, text in enumerate(texts):
            said = words(verdicts[at] if len(verdicts) == len(texts) else text)
            is_bad = bool(re.search(_BAD, said)) and not re.search(_DENIED, said)
            if not masks or masks[at]:
                yield _Meaning(
                    text, masks[at] if masks else -1, values[at] if values else None, is_bad
                )
        return
    # ARM assesses each bit or value, in the flag's own attributes or else in the file's.
    for attrs, pattern in ((field.attrs, "(bit|flag)"), (of_file, "qc_(bit)")):
        found = [re.fullmatch(pattern + r"_(\d+)_assessment", str(key)) for key in attrs]
        for match in filter(None, found):
            number, is_bad = int(match[2]), str(attrs[match[0]]).lower() == "bad"
            text = f"{match[1]} {number}"
            if match[1] == "flag":
                yield _Meaning(text, -1, number, is_bad)
            elif 0 < number < 64:
                yield _Meaning(text, 1 << number - 1, None, is_bad)
        if any(found) or "global attributes" not in axes.text_attribute(field, "description"):
            return

"""What the codes, words and marks in a column of numbers stand for, if its file does not say."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from geoassim.errors import option, warn
from geoassim.grids.winds import is_named_as_direction
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import is_missing, is_numeric
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.quantities import are_plainly_units, plain_name

_NEGATIVE = re.compile(r"-(9{2,}(\.9+)?|9{2,}\d|8{3,}|7{3,}|3276[78])")
_POSITIVE = re.compile(r"9{2,}(\.9+)?|9{3,}\d|8{4,}|7{4,}|32767|65535")
_LEAST, _MOST_TRIED = 99, 50

_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split()  # noqa: SIM905
# North is 360, since 0 is a calm or a variable wind to some.
_COMPASS = {name: f"{22.5 * number or 360}" for number, name in enumerate(_POINTS)}
_TRACE = dict.fromkeys(("T", "Tr", "trace", "Trace"), "0")
# A number, and then its units or the mark of a footnote.
_FOLLOWED = re.compile(r"([-+]?[\d.,]*\d) ?([*#]|[^\d\s.,:/+-].*)")
_FEWEST_COLUMNS = 3


def missing_codes(values: np.ndarray) -> list[float]:
    """Those of the values that look like a code and lie far from all the others.

    Looks are not enough: 999.9 is a fine pressure, and 99 a fine humidity.
    """
    known = values[np.isfinite(values)]
    # Among amounts, even -9.9 is a code, if it recurs.
    small = [c for c in (-9.0, -9.9, -9.99) if np.count_nonzero(known == c) > 1]
    if len(small) == 1 and 2 <= np.count_nonzero(known != small[0]) == np.count_nonzero(known >= 0):
        return small if np.count_nonzero(known == 0) else []
    if not len(far := known[np.abs(known) >= _LEAST]):
        return []
    distinct = np.unique(far)
    ends = np.unique(np.concatenate([distinct[:_MOST_TRIED], distinct[-_MOST_TRIED:]]))
    # Seven digits undo the rounding of single precision.
    texts = {float(value): f"{value:.7g}" for value in ends}
    alike = [v for v, text in texts.items() if (_NEGATIVE if v < 0 else _POSITIVE).fullmatch(text)]
    if not alike or len(others := known[~np.isin(known, alike)]) < 2:
        return []
    low, high = others.min(), others.max()
    span, size = high - low, max(abs(low), abs(high))

    def is_far(code: float) -> bool:
        if code < 0 <= low:
            return True
        if code < 0:
            recurs = np.count_nonzero(known == code) > 2
            return low - code > span / (1 + recurs) and code < 1.5 * low
        # 99 and 99.9 are as likely a plume, a shower or a humidity.
        return code - high > span and code > (10 if code < 99.95 else 2) * size

    return [code for code in alike if is_far(code)]


def as_code(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def with_words_as_numbers(cells: Cells, product: Product, missing: tuple[str, ...]) -> Cells:
    """Replace the words that stand for a number or for none, in columns that then hold numbers."""
    declared = {text: str(number) for text, number in product.numbers.items()}
    declared |= {text: "" for text in missing if as_code(text) is None}
    for at, header in enumerate(cells.header):
        if cells.numbers(at) is None:
            words = _TRACE if plain_name(header) == "precipitation" else {}
            words = _COMPASS | {"CALM": ""} if is_named_as_direction(header) else words
            cells = _without_units(_replaced(cells, at, words | declared), at)
    return _without_the_usual_word(cells)


def _replaced(cells: Cells, column: int, words: dict[str, str]) -> Cells:
    if not words or words.keys().isdisjoint(cells.texts(column)):
        return cells
    changed = cells.with_column(column, cells.rewritten(column, lambda t: words.get(t, t)))
    is_empty = all(map(is_missing, changed.texts(column)))
    return changed if is_empty or is_numeric(changed, column) else cells


def _without_units(cells: Cells, column: int) -> Cells:
    """Such as "86 µg/m³", if every cell has the same; or "148.0*"."""
    texts = cells.texts(column)
    if not any(re.match(r"[-+]?[\d.]", text) for text in texts[:20]):
        return cells
    found = [
        m
        for text in texts
        if not text[-1:].isdigit() or " " in text or "/" in text
        if (m := _FOLLOWED.fullmatch(text))
    ]
    units = {match[2] for match in found} - {"*", "#"}
    if len(units) > 1 or not all(map(are_plainly_units, units)):
        return cells
    changed = _replaced(cells, column, {match[0]: match[1] for match in found})
    if changed is cells or not units:
        return changed
    return replace(changed, units=[*cells.units[:column], *units, *cells.units[column + 1 :]])


def _without_the_usual_word(cells: Cells) -> Cells:
    """A word that is all the text of several columns of numbers stands for a missing one."""
    lone: dict[int, str] = {}
    for at in range(len(cells.header)):
        texts = [] if cells.numbers(at) is not None else cells.texts(at)
        words = [text for text in texts[:1000] if text[:1].isalpha() and not is_missing(text)]
        if len(words) == 1 < len(texts) and is_numeric(_replaced(cells, at, {words[0]: ""}), at):
            lone[at] = words[0]
    for word, count in Counter(lone.values()).most_common(1):
        if count < _FEWEST_COLUMNS:
            break
        warn(
            f"{cells.path}: {word!r} stands among the numbers of {count} columns, and is taken for "
            f"a missing value. Confirm that with {option('missing', word)}, or replace it."
        )
        for at in range(len(cells.header)):
            cells = cells if cells.numbers(at) is not None else _replaced(cells, at, {word: ""})
    return cells

"""Which columns hold the values that are wanted, and which one says what they are of."""

import re
from collections import Counter

import numpy as np

from geoassim.errors import listing, option
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import is_numeric
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.quantities import called, plain_name
from geoassim.observations.readers.request import NoValuesError, Request
from geoassim.observations.readers.winds import wind_among

_NO_QUANTITY = (
    r"|index|(is )?valid(ity)?|unnamed \d+|(.* )?(id|identifier|code|flag|qc|elevation|elev|count)"
)
_OF_QUANTITIES = (
    r"(.* )?(param\w*|variable|species|pollutant|quantity|element|component|compound|substance)"
    r"( (name|id|desc\w*|type))?"
)
_OF_AN_INDEX = r"main|primary|leading|domin|prominent|responsible|critical"
_ALSO_OTHER_THINGS = {"no", "co", "precipitation"}
# Words that leave a quantity what it is, and words that make something else of it.
_NEUTRAL = r"daily|hourly|mean|avg|average|max|\d+|h|hour|conc\w*|value|valor|obs\w*|surface"
_DERIVED = r"aqi|index|code|id|flag|count|percent|units?"
_MOST_QUANTITIES = 500


def _tells_repeats_apart(cells: Cells, column: int, reports: np.ndarray) -> bool:
    which, texts = cells.distinct(column)
    return len(np.unique(reports * len(texts) + which)) > 1.1 * len(np.unique(reports))


def lists_other_columns(cells: Cells, column: int, free: list[int]) -> bool:
    """Whether a column names other columns, as that of the pollutant which sets an index does."""
    names = [headers.name_and_units(cells.header[at])[0] for at in free if is_numeric(cells, at)]
    texts = [text for text in cells.texts(column)[:_MOST_QUANTITIES] if text]
    return not texts or any(called(names, text) for text in texts)


def column_of_quantities(
    cells: Cells, free: list[int], reports: np.ndarray, wanted: str | None, has_value: bool
) -> int | None:
    """A column that says what each row is of, known by what it holds if not by its header.

    `reports` is the same number for the rows of one place and time.
    """
    for column in free:
        name = headers.name_words(cells.header[column])
        if cells.numbers(column) is not None or re.search(_OF_AN_INDEX, name):
            continue
        texts = [text for text in cells.texts(column)[: _MOST_QUANTITIES + 1] if text]
        if not 0 < len(texts) <= _MOST_QUANTITIES or is_numeric(cells, column):
            continue
        known = list(filter(None, map(plain_name, texts)))
        # NO and CO are also an answer, a country and a state, and rain is a kind of weather.
        is_so_filled = len(known) >= len(texts) / 2 and bool(set(known) - _ALSO_OTHER_THINGS)
        is_so_named = re.fullmatch(_OF_QUANTITIES, name) is not None
        has_wanted = wanted is not None and bool(called(texts, wanted))
        if not (is_so_filled or is_so_named or has_wanted) or lists_other_columns(
            cells, column, free
        ):
            continue
        if _tells_repeats_apart(cells, column, reports):
            return column
        if not ((is_so_filled and has_value) or (is_so_named and (has_value or has_wanted))):
            continue
        # Otherwise `variable` may be the user's own name for a table's only quantity.
        is_contradicted = wanted is not None and plain_name(wanted) is not None and bool(known)
        if has_wanted or is_contradicted or (wanted is None and len(texts) > 1):
            return column
    return None


def value_columns(
    cells: Cells, roles: dict[str, int], request: Request, product: Product
) -> list[tuple[int, str]]:
    """The columns with values, each with its quantity's name if the header gives it."""
    header, variable = cells.header, request.variable
    is_named = "value" in request.columns
    free = [at for at in range(len(header)) if at not in roles.values()]
    named = [] if variable is None else headers.column_called(header, variable)
    if (named := [at for at in named if at in free]) and not is_named:
        exact = [at for at in named if header[at] == variable]
        return [(headers.only(header, exact or named, "value"), variable or "")]
    if "value" in roles:
        own = headers.name_and_units(header[roles["value"]])[0] * is_named
        return [(roles["value"], "" if "variable" in roles else variable or own)]
    names = _measured(cells, free, product)
    # A table with one column of units has one of values, as the EPA's have.
    only = [at for at in headers.columns_about(header, "concentration") if at in names]
    if "units" in roles and len(only) == 1 and variable is None:
        names = {only[0]: names[only[0]]}
    if "variable" in roles and names:
        means = [at for at in headers.matching(header, r"(.* )?(avg|mean|average)") if at in names]
        return [
            (headers.only(header, means if len(means) == 1 else only or list(names), "value"), "")
        ]
    if variable is None and names:
        return list(names.items())
    if variable in ("u", "v") and not about(header, names, variable):
        if wind := wind_among(names.values(), request.columns):
            return [(at, name) for at, name in names.items() if name in wind]
    elif variable is not None and (found := about(header, names, variable)):
        return [(headers.only(header, found, "value"), variable)]
    if variable is not None and names:
        likely = [names[at] for at in only] + list(filter(plain_name, names.values()))
        raise NoValuesError(
            f"{cells.path} has no column of {variable!r}. Its columns are {listing(header, 30)}. "
            f"Choose one of numbers, as with {option('variable', [*likely, *names.values()][0])}."
        )
    raise NoValuesError(
        f"{cells.path} has no column of numbers besides the positions. Its columns are "
        f"{listing(header, 30)}. Name the one to use with {option('columns', {'value': 'NAME'})}."
    )


def _measured(cells: Cells, free: list[int], product: Product) -> dict[int, str]:
    """The columns that may be quantities, with their names."""
    declared = set(headers.matching(cells.header, product.measured) or free)
    declared -= set(headers.matching(cells.header, r"(.* )?(lat|lon|latitude|longitude)"))
    declared -= set(headers.matching(cells.header, product.flag[0]) if product.flag else ())
    names = {
        at: headers.name_and_units(cells.header[at])[0]
        for at in free
        if at in declared and is_numeric(cells, at)
    }
    errors = {at for name in names.values() for at in headers.error_columns(cells.header, name)}
    kept: dict[int, str] = {}
    seen: Counter[str] = Counter()
    for at, name in names.items():
        if at not in errors and not re.fullmatch(_NO_QUANTITY, headers.words(name)):
            # Columns with one header are several things, such as layers of cloud.
            seen[name] += 1
            kept[at] = name if seen[name] == 1 else f"{name}_{seen[name]}"
    return kept


def about(header: list[str], names: dict[int, str], variable: str) -> list[int]:
    """The columns that have a quantity among their words, or else another name of it."""
    plain, own = plain_name(variable), headers.words(variable)
    names = {
        at: name
        for at, name in names.items()
        if plain_name(name) in (None, plain) or plain is None
        if not set(re.findall(rf"\b(?:{_DERIVED})\b", headers.words(name))) - set(own.split())
    }
    found = [at for at in headers.columns_about(header, variable) if at in names]
    if len(found) == 1 or plain is None:
        return found
    same = [at for at, name in names.items() if plain_name(name) == plain]
    return same or [at for at, name in names.items() if _is_of(name, plain)] or found


def _is_of(name: str, plain: str) -> bool:
    """Whether a name is a quantity's among neutral words, as "Daily Mean PM2.5 Concentration"."""
    words = headers.words(name).split()
    return any(
        plain_name(" ".join(words[start:end])) == plain
        and all(re.fullmatch(_NEUTRAL, word) for word in words[:start] + words[end:])
        for start in range(len(words))
        for end in range(start + 1, min(start + 3, len(words)) + 1)
    )


def is_in_a_header(cells: Cells, columns: list[int], variable: str) -> bool:
    """Whether one of some columns of numbers is headed as a quantity."""
    names = {at: cells.header[at] for at in columns}
    return any(is_numeric(cells, at) for at in about(cells.header, names, variable))

"""The largest inputs that are taken. All are far above real use, and checked before any work."""

from geoassim.errors import InputError

LIMITS = {
    "bytes of text": 4 * 10**9,
    "characters in a line": 10**5,
    "columns": 5000,
    "rows": 10**8,
    "rows in a workbook": 4 * 2**20,  # four sheets of the most that Excel allows
    "values along one dimension": 2 * 10**8,
    "grid points": 2 * 10**8,
    "members": 10**5,
}


def within_limit(count: float, what: str, owner: object) -> None:
    if count > LIMITS[what]:
        # A count may have stopped at the limit.
        raise InputError(
            f"{owner} has at least {count:,.0f} {what}; the limit is {LIMITS[what]:,}. "
            "Use a part of it."
        )

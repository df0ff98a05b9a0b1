"""Numbers that stand for a missing value in a file that does not say so."""

import re

import numpy as np

_NEGATIVE = re.compile(r"-(9{2,}(\.9+)?|9{2,}\d|8{3,}|7{3,}|3276[78])")
_POSITIVE = re.compile(r"9{2,}(\.9+)?|9{3,}\d|8{4,}|7{4,}|32767|65535")
_LEAST, _MOST_TRIED = 99, 50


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

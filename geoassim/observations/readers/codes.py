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
        if code < 0:
            return low - code > span / 2 and code < 1.5 * low
        # A lone 99 is as likely a plume as a code.
        is_doubtful = code == 99 and np.count_nonzero(known == code) == 1
        return code - high > span and code > (10 if is_doubtful else 2) * size

    return [code for code in alike if is_far(code)]

"""Whether a file in netCDF's 64-bit data format (CDF-5), which parallel models write, is whole.

The netCDF library reads zeros past the end of such a file.
"""

import math
from pathlib import Path

_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # of each type


def is_cut_off(path: Path) -> bool:
    """For a file that the library has opened. One in another format is not judged."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(4) != b"CDF\x05":
            return False

        def number(size: int = 8) -> int:
            return int.from_bytes(file.read(size), "big")

        def skip(size: int) -> None:
            file.seek(size + -size % 4, 1)

        def entries() -> range:
            skip(4)
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_BYTES[number(4)] * number())

        records, lengths = number(), []
        for _ in entries():
            skip(number())
            lengths.append(number())
        skip_attributes()
        ends, of_records = [0], []
        for _ in entries():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _BYTES[number(4)] * math.prod(filter(None, shape))
            padded, begin = number(), number()
            if 0 in shape:
                of_records.append((begin + size, size, padded))
            else:
                ends.append(begin + size)
    # A lone record variable is not padded.
    record = of_records[0][1] if len(of_records) == 1 else sum(one[2] for one in of_records)
    ends += [end + (records - 1) * record for end, *_ in of_records if records]
    return path.stat().st_size < max(ends)

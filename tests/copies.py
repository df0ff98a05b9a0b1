"""Compare netCDF files as they are stored, with the netCDF library alone."""

import netCDF4
import numpy as np


def described(group):
    """All that a group holds apart from its variables' values."""

    def attrs(owner):
        values = {key: np.asarray(owner.getncattr(key)) for key in owner.ncattrs()}
        return [(key, value.dtype, value.tobytes()) for key, value in values.items()]

    return (
        group.data_model,
        attrs(group),
        [(name, len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()],
        [
            (name, str(v.dtype), v.dimensions, v.filters(), v.chunking(), v.endian(), attrs(v))
            for name, v in group.variables.items()
        ],
        list(group.groups),
    )


def changes(original, copy):
    """The cells whose bits differ, by variable. All else must be the same."""
    found = {}
    with netCDF4.Dataset(original) as a, netCDF4.Dataset(copy) as b:
        pairs = [(a, b)]
        for one, other in pairs:
            assert described(one) == described(other)
            pairs += [(one[name], other[name]) for name in one.groups]
            for name in one.variables:
                for variable in (one[name], other[name]):
                    variable.set_auto_maskandscale(False)
                    variable.set_auto_chartostring(False)
                x, y = np.asarray(one[name][...]), np.asarray(other[name][...])
                if x.dtype.kind == "f":
                    x, y = x.view(f"u{x.itemsize}"), y.view(f"u{x.itemsize}")
                if (x != y).any():
                    found[name] = x != y
    return found

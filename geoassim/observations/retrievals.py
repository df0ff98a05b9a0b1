"""The variables with which a retrieved column says what it has seen of a profile.

With the mixing ratio x and the `air` in each of its layers, a retrieval of the column is

    kernel_offset + Σ (kernel × air × x + (1 - kernel) × prior)

A retrieval of the mean mixing ratio, which its units tell, is that divided by Σ air.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

EDGES, KERNEL, PRIOR, AIR, OFFSET = "pressure_edges", "kernel", "prior", "air", "kernel_offset"
# Only the edges and the kernel are needed. Layers run either way, and those with NaN edges are idle.
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    EDGES: (("obs", "edge"), {"long_name": "pressure at the layers' edges", "units": "Pa"}),
    KERNEL: (("obs", "layer"), {"long_name": "column averaging kernel", "units": "1"}),
    PRIOR: (("obs", "layer"), {"long_name": "prior partial column", "units": "mol m-2"}),
    AIR: (("obs", "layer"), {"long_name": "dry air in the layer", "units": "mol m-2"}),
    OFFSET: (("obs",), {"long_name": "part of the column that is fixed", "units": "mol m-2"}),
}


def labelled(arrays: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """Those of some arrays that belong to a retrieval, with their dimensions and units."""
    return {
        name: xr.Variable(dims, np.asarray(arrays[name]), attrs)
        for name, (dims, attrs) in _VARIABLES.items()
        if name in arrays and EDGES in arrays
    }

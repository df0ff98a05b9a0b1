"""Find members that hold no value, block by block."""

import numpy as np

from geoassim.errors import InputError, listing
from geoassim.grids.layout import Layers


def members_present(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each layer and member (layer, member) of a block has any value."""
    present = np.isfinite(block[..., 0])
    return present if present.all() else np.isfinite(block).any(axis=2)


def refuse_empty_members(layers: Layers, labels: np.ndarray, *stacks: np.ndarray) -> None:
    """Refuse a member that is all NaN, from each stack's boxes of `members_present`."""
    present = np.concatenate([np.any(list(boxes.flat), axis=0) for boxes in stacks])
    for name in dict.fromkeys(layers.field.tolist()):
        has_values = present[layers.field == name].any(axis=0)
        if has_values.any() and not has_values.all():
            raise InputError(
                f"In {name}, member {listing(labels[~has_values])} is all NaN. Drop it from the "
                "ensemble."
            )

"""A state without members as one vector, and several such states as a matrix (value, state)."""

from functools import cached_property

import numpy as np
import xarray as xr

from geoassim.grids.layout import Layout, State, with_members

# Marks members that a filter made up, and that so mean nothing to the user.
PROBES = "geoassim_probes"


class Vectors:
    """Values run layer by layer, and within a layer point by point."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.shapes = [(s.layers.stop - s.layers.start, *s.grid.shape) for s in layout.stacks]
        self.ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        self.size = int(self.ends[-1])
        self._layouts: dict[int | None, Layout] = {}

    def joined(self, columns: list[np.ndarray]) -> np.ndarray:
        """(value, state) from each stack's columns (layer, state, *grid)."""
        parts = [np.moveaxis(np.asarray(c), 1, -1).reshape(-1, c.shape[1]) for c in columns]
        return np.concatenate(parts, dtype=float)

    def spread(self, stacks: list[np.ndarray]) -> np.ndarray:
        """A vector from each stack's (layer, point), or (layer, 1) if it is uniform."""
        pairs = zip(stacks, self.layout.stacks, strict=True)
        return np.concatenate(
            [np.broadcast_to(a, (len(a), s.grid.lat.size)).ravel() for a, s in pairs]
        )

    def valid(self, columns: list[np.ndarray]) -> np.ndarray:
        """Whether each value is unmasked."""
        return np.isfinite(self.joined([array[:, :1] for array in columns])[:, 0])

    def split(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Each stack's columns (layer, state, *grid) from (value, state)."""
        parts = zip(np.split(matrix, self.ends[:-1]), self.shapes, strict=True)
        return [np.moveaxis(part.reshape(*shape, part.shape[1]), -1, 1) for part, shape in parts]

    def layout_of(self, members: int | None) -> Layout:
        """The layout in float64 of that many states as members, or of one with no members."""
        if members not in self._layouts:
            state = self.layout.without_members.copy()
            names = [field.template.name for field in self.layout.fields.values()]
            if isinstance(state, xr.DataArray):
                state = state.astype(float)
            else:
                state = state.assign({name: state[name].astype(float) for name in names})
            parameters = self.layout.parameters
            state = state if members is None else with_members(state, members, parameters)
            if members is not None:
                state["member"].attrs[PROBES] = 1
            if len(self._layouts) > 8:
                self._layouts.clear()
            self._layouts[members] = Layout(state, parameters)
        return self._layouts[members]

    def labelled(self, matrix: np.ndarray) -> State:
        """The states along `member`."""
        return self.layout_of(matrix.shape[1]).ensemble(self.split(matrix))

    @cached_property
    def users_order(self) -> np.ndarray:
        """Where each value is that users count field by field, each as `values.ravel()` has it."""
        numbers = self.layout_of(None).ensemble(self.split(np.arange(float(self.size))[:, None]))
        if isinstance(numbers, xr.Dataset):
            fields = [numbers[n] for n in numbers.data_vars if str(n) in self.layout.fields]
            return np.concatenate([field.values.ravel() for field in fields]).astype(int)
        return numbers.values.ravel().astype(int)

    @cached_property
    def layer(self) -> np.ndarray:
        """Each value's layer."""
        sizes = [
            s.grid.lat.size
            for s, shape in zip(self.layout.stacks, self.shapes, strict=True)
            for _ in range(shape[0])
        ]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def layer_starts(self) -> np.ndarray:
        """Each layer's first value."""
        return np.flatnonzero(np.diff(self.layer, prepend=-1))

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value's latitude and longitude."""
        grids = [
            (s.grid, shape[0]) for s, shape in zip(self.layout.stacks, self.shapes, strict=True)
        ]
        return (
            np.concatenate([np.tile(grid.lat.ravel(), count) for grid, count in grids]),
            np.concatenate([np.tile(grid.lon.ravel(), count) for grid, count in grids]),
        )

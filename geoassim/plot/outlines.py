"""Coasts and borders from the bundled Natural Earth files, so that nothing is downloaded."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.files import BUNDLED

# West, east, south and north of the maps that get the finer outlines of the United States.
_USA = (-155, -45, 10, 63)
_STEP = 0.4
_GAP = np.full((1, 2), np.nan)


class Outlines(NamedTuple):
    """Lines (vertex, 2) of longitude and latitude, with NaN at their gaps."""

    coasts: np.ndarray
    borders: np.ndarray


class _Topology:
    def __init__(self, name: str) -> None:
        file = json.loads((BUNDLED / f"naturalearth_{name}.topojson").read_text(encoding="utf-8"))
        scale, origin = file["transform"]["scale"], file["transform"]["translate"]
        self.arcs = [np.cumsum(arc, axis=0) * scale + origin for arc in file["arcs"]]
        self.objects = file["objects"]

    def lines(self, layer: str, shared: bool = False) -> list[np.ndarray]:
        """The arcs that one shape of a layer has alone, or else those that shapes share."""
        shapes = self.objects[layer]["geometries"]
        uses = Counter(arc for shape in shapes for arc in set(_numbers(shape.get("arcs", []))))
        return [self.arcs[arc] for arc, count in uses.items() if (count > 1) == shared]


def _numbers(nested: Any) -> Iterator[int]:
    for item in nested:
        if isinstance(item, list):
            yield from _numbers(item)
        else:
            yield item if item >= 0 else ~item


def _joined(lines: list[np.ndarray]) -> np.ndarray:
    """One line with gaps, in steps short enough to bend with any projection."""
    ends = np.concatenate([np.vstack([line, _GAP]) for line in lines])
    # Some edges only close a shape, along the date line or round the pole.
    on_cut = (np.abs(ends[:, 0]) > 179.99) | (ends[:, 1] < -89.9)
    ends = np.insert(ends, np.flatnonzero(on_cut[1:] & on_cut[:-1]) + 1, np.nan, axis=0)
    steps = np.ceil(np.nan_to_num(np.abs(np.diff(ends, axis=0)).max(axis=1)) / _STEP).clip(1)
    at = np.concatenate([[0], np.cumsum(steps)])
    return np.stack([np.interp(np.arange(at[-1] + 1), at, axis) for axis in ends.T], axis=1)


def _away_from(line: np.ndarray, finer: np.ndarray) -> np.ndarray:
    apart, _ = cKDTree(finer[~np.isnan(finer[:, 0])]).query(np.nan_to_num(line))
    return np.where(apart[:, None] > 0.45, line, np.nan)


@cache
def _world() -> Outlines:
    world = _Topology("world_110m")
    coasts = world.lines("coastlines") + world.lines("lakes")
    return Outlines(_joined(coasts), _joined(world.lines("countries", shared=True)))


@cache
def _usa() -> Outlines:
    usa, world = _Topology("usa_50m"), _world()
    coasts = _joined(usa.lines("subunits") + usa.lines("lakes"))
    borders = _joined(usa.lines("subunits", shared=True))
    return Outlines(
        np.vstack([coasts, _away_from(world.coasts, coasts)]),
        np.vstack([borders, _away_from(world.borders, coasts)]),
    )


def outlines_for(west: float, east: float, south: float, north: float) -> Outlines:
    """The finest outlines that cover a region. Borders would only clutter a map of the world."""
    if _USA[0] <= west and east <= _USA[1] and _USA[2] <= south and north <= _USA[3]:
        return _usa()
    return _world() if east - west < 180 else Outlines(_world().coasts, _GAP)

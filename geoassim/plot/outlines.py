"""Coasts and borders from the bundled Natural Earth files, so that nothing is downloaded."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import shapely

from geoassim.files import BUNDLED

# West, east, south and north of the maps that get the finer outlines of the United States.
_USA = (-135, -55, 18, 56)


class Outlines(NamedTuple):
    """Lines (vertex, 2) of longitude and latitude."""

    coasts: list[np.ndarray]
    borders: list[np.ndarray]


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


def _without_cuts(lines: list[np.ndarray]) -> list[np.ndarray]:
    """Drop the edges that only close a shape along the date line or round the pole."""
    pieces = []
    for line in lines:
        on_cut = (np.abs(line[:, 0]) > 179.99) | (line[:, 1] < -89.9)
        pieces += np.split(line, np.flatnonzero(on_cut[1:] & on_cut[:-1]) + 1)
    return [piece for piece in pieces if len(piece) > 1]


def _away_from(lines: list[np.ndarray], finer: list[np.ndarray]) -> list[np.ndarray]:
    near = shapely.MultiLineString(finer).simplify(0.1).buffer(0.45, quad_segs=2)
    rest = shapely.difference([shapely.LineString(line) for line in lines], near)
    return [shapely.get_coordinates(part) for part in shapely.get_parts(rest) if part.length]


@cache
def _world() -> Outlines:
    world = _Topology("world_110m")
    coasts = world.lines("coastlines") + world.lines("lakes")
    return Outlines(_without_cuts(coasts), world.lines("countries", shared=True))


@cache
def _usa() -> Outlines:
    usa, world = _Topology("usa_50m"), _world()
    rim = usa.lines("subunits")
    coasts = _without_cuts(rim + usa.lines("lakes"))
    borders = usa.lines("subunits", shared=True) + _away_from(world.borders, rim)
    return Outlines(coasts + _away_from(world.coasts, coasts), borders)


def outlines_for(west: float, east: float, south: float, north: float) -> Outlines:
    """The finest outlines that cover a region. Borders would only clutter a map of the world."""
    if _USA[0] <= west and east <= _USA[1] and _USA[2] <= south and north <= _USA[3]:
        return _usa()
    return _world() if east - west < 180 else Outlines(_world().coasts, [])

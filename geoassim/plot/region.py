"""The part of the Earth that a map shows, and the projection that suits it."""

from dataclasses import dataclass
from functools import cached_property

import cartopy.crs as ccrs
import numpy as np

from geoassim.errors import InputError
from geoassim.grids.sphere import longitude_span

_MOST_POINTS = 200_000


def projected(projection: ccrs.Projection, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Map coordinates (2, ...), NaN for positions that the projection cannot show."""
    lon = (np.ravel(lon) + 180) % 360 - 180
    xy = projection.transform_points(ccrs.PlateCarree(), lon, np.ravel(lat))[:, :2]
    return np.where(np.isfinite(xy), xy, np.nan).T.reshape(2, *np.shape(lat))


@dataclass(frozen=True, eq=False)
class Region:
    """Positions in degrees, their bounds, and a margin in fractions of the map's size."""

    lat: np.ndarray
    lon: np.ndarray
    west: float
    east: float
    south: float
    north: float
    margin: float
    is_close_up: bool = False
    own: ccrs.Projection | None = None  # the model's, in which its grid is a rectangle

    @classmethod
    def around(cls, lat: np.ndarray, lon: np.ndarray, margin: float = 0.0) -> "Region":
        known = (np.abs(lat) <= 90) & np.isfinite(lon)
        if not known.any():
            raise InputError("There is nothing to map: no position is known.")
        if lat.ndim == 2 and lat.size > _MOST_POINTS:
            known[1:-1, 1:-1] &= (np.arange(lat.shape[0] - 2) % 8 == 0)[:, None]
        lat, lon = lat[known], lon[known]
        return cls(lat, lon, *longitude_span(lon), lat.min(), lat.max(), margin)

    @classmethod
    def of_observations(cls, lat: np.ndarray, lon: np.ndarray) -> "Region":
        """With a margin. Of very many positions, one in each of some small boxes is enough."""
        known = (np.abs(lat) <= 90) & np.isfinite(lon)
        if known.sum() > _MOST_POINTS / 10:
            lat, lon = lat[known], lon[known]
            row, column = (((x - x.min()) / (np.ptp(x) or 1) * 299).astype(int) for x in (lat, lon))
            some = np.full(300**2, -1)
            some[300 * row + column] = np.arange(len(lat))
            lat, lon = lat[some[some >= 0]], lon[some[some >= 0]]
        return cls.around(lat, lon, margin=0.05)

    @property
    def is_polar(self) -> bool:
        nearest, farthest = sorted((abs(self.south), abs(self.north)), reverse=True)
        one_side = self.south > -15 or self.north < 15
        encircles = self.east - self.west > 200 and nearest > 60
        return one_side and (encircles or farthest >= 60 or (nearest > 84 and farthest > 30))

    @property
    def is_global(self) -> bool:
        is_wide = self.east - self.west > 270 and self.north - self.south > 100
        return is_wide and not self.is_polar and self.own is None

    @cached_property
    def projection(self) -> ccrs.Projection:
        if self.own is not None:
            return self.own
        width, height = self.east - self.west, self.north - self.south
        centre = 0.0 if width > 330 else ((self.west + self.east) / 2 + 180) % 360 - 180
        middle = (self.south + self.north) / 2
        if self.is_polar:
            return (ccrs.NorthPolarStereo if middle > 0 else ccrs.SouthPolarStereo)(centre)
        if self.is_global:
            return ccrs.Robinson(centre)
        if max(width, height) <= 30 or (self.is_close_up and max(-self.south, self.north) < 75):
            return ccrs.Mercator(centre, min_latitude=-86, max_latitude=86)
        if width <= 130 and abs(middle) >= 25 and self.south * self.north > 0:
            parallels = middle - height / 4, middle + height / 4
            return ccrs.LambertConformal(
                centre, middle, standard_parallels=parallels, cutoff=-30 * np.sign(middle)
            )
        return ccrs.PlateCarree(centre)

    def limits(self, projection: ccrs.Projection) -> np.ndarray:
        """[[left, right], [bottom, top]] in map coordinates."""
        whole = np.array([projection.x_limits, projection.y_limits])
        if self.is_global or np.isnan(xy := projected(projection, self.lat, self.lon)).all():
            return whole
        limits = np.stack([np.nanmin(xy, axis=1), np.nanmax(xy, axis=1)], axis=1)
        size = np.ptp(limits, axis=1)
        if self.east - self.west > 330 and not self.is_polar and projection != self.own:
            limits[0] = whole[0]
        if self.margin:
            # One station, or a line of them, still gets a map with some ground.
            longest = size.max() or np.ptp(whole[0]) / 50
            limits += np.maximum(self.margin * longest, (longest / 2 - size) / 2)[:, None] * [-1, 1]
        return limits.clip(whole[:, :1], whole[:, 1:])

    @property
    def aspect(self) -> float:
        """The map's width over its height."""
        width, height = np.ptp(self.limits(self.projection), axis=1)
        return float(np.clip(width / height, 0.4, 5))

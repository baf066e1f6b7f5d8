"""Where sensors may stand together: a least distance apart, and so many in each region."""

import hashlib
import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from vipfast.data.graph import has_coords
from vipfast.data.readings import Readings
from vipfast.data.sites import Regions, read_regions
from vipfast.errors import VipfastError, some, warn

Indices = NDArray[np.int64]
_EARTH_RADIUS = 6371.0088  # km


class Spacing:
    """Distances are along the Earth's surface. `placed` lists the locations with coordinates."""

    def __init__(self, coords: NDArray[np.float64], kilometres: float) -> None:
        self.kilometres, self.placed = kilometres, np.flatnonzero(np.isfinite(coords).all(axis=1))
        north, east = np.radians(coords).T
        across = np.cos(north)
        self.points = np.stack([across * np.cos(east), across * np.sin(east), np.sin(north)], 1)
        self.tree = KDTree(self.points[self.placed])
        # The straight line through the unit sphere. Sensors at exactly the distance are allowed.
        self.chord = 2 * math.sin(min(kilometres / _EARTH_RADIUS, math.pi) / 2) * (1 - 1e-9)

    def too_near(self, place: int) -> Indices:
        """The place itself too."""
        return self.placed[self.tree.query_ball_point(self.points[place], self.chord)]

    def between(self, first: int, second: int) -> float:
        chord = float(np.linalg.norm(self.points[first] - self.points[second]))
        return 2 * _EARTH_RADIUS * math.asin(min(chord / 2, 1))


class Rules:
    def __init__(self, ids: list[str], spacing: Spacing | None, regions: Regions) -> None:
        self.ids, self.spacing, self.regions = ids, spacing, regions
        self.eligible = np.ones(len(ids), bool)
        if spacing:
            self.eligible = np.isin(np.arange(len(ids)), spacing.placed)

    def digest(self) -> str:
        """For a checkpoint."""
        regions, spacing = self.regions, self.spacing
        arrays = [regions.of, regions.least, regions.most]
        arrays += [spacing.points, np.array(spacing.kilometres)] if spacing else []
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    def check(self, kept: Indices, pool: Indices) -> None:
        """Raises on a clash that no budget could settle."""
        regions, ids = self.regions, self.ids
        if unplaced := [ids[place] for place in kept if not self.eligible[place]]:
            raise VipfastError(f"--min-distance needs the coordinates of {some(unplaced)}, to keep")
        for place in kept.tolist() if self.spacing else []:
            assert self.spacing
            for other in sorted(set(self.spacing.too_near(place)).intersection(kept) - {place}):
                raise VipfastError(
                    f"cannot keep both {ids[place]!r} and {ids[other]!r}: they are "
                    f"{self.spacing.between(place, other):.3g} km apart, and --min-distance is "
                    f"{self.spacing.kilometres:g}"
                )
        taken, room = self.by_region(kept), self.by_region(pool)
        for region, name in enumerate(regions.names):
            least, most = regions.least[region], regions.most[region]
            if least > room[region]:
                clash = f"at least {least}, and only {room[region]} of its locations may get one"
            elif least > most:
                clash = f"at least {least} and at most {most}"
            elif taken[region] > most:
                names = some([ids[place] for place in kept if regions.of[place] == region])
                clash = f"at most {most}, and {names} are to be kept"
            else:
                continue
            raise VipfastError(f"the sensors in the region {name!r} must number {clash}")

    def by_region(self, places: Indices) -> Indices:
        return np.bincount(self.regions.of[places], minlength=len(self.regions.least))


def make_rules(data: Readings, min_distance: Any, regions: Any) -> Rules | None:
    is_a_distance = isinstance(min_distance, Real) and 0 <= float(min_distance) < math.inf
    if min_distance is not None and not is_a_distance:
        raise VipfastError(f"min_distance must be kilometres, 0 or more, not {min_distance!r}")
    if not min_distance and regions is None:
        return None
    spacing = None
    if min_distance:
        if not has_coords(data.coords):
            raise VipfastError(
                "--min-distance needs to know where the locations are; give --coords"
            )
        spacing = Spacing(data.coords, float(min_distance))
    rules = Rules(data.ids, spacing, read_regions(regions, data.ids))
    if unplaced := [data.ids[place] for place in np.flatnonzero(~rules.eligible)]:
        warn(f"with --min-distance, no sensor goes to {some(unplaced)}, which have no coordinates")
    return rules

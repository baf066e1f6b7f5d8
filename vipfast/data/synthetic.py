"""A made-up road network with rush hours and spreading jams, for the demo and for tests."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from vipfast.baked.calendar import DAY
from vipfast.data.readings import Readings

_ROADS_PER_JUNCTION = 3
_JAMS_PER_LOCATION_DAY = 0.1
_JAM_REACH = 6  # junctions
_JAM_MINUTES = 5  # a jam is timed in ticks of this length
_TICKS_PER_HOP = 3
_DROPOUT = 0.01
_KILOMETRE = 1 / 111  # in degrees


def road_network(locations: int = 60, days: int = 14, seed: int = 0, minutes: int = 5) -> Readings:
    """Speeds in km/h at steps of so many `minutes`, with 1% of the readings missing."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-01", periods=days * DAY // (60 * minutes), freq=f"{minutes}min")
    points, graph = _streets(locations, rng)
    speed = _rush_hours(times, locations, rng)
    jams = round(_JAMS_PER_LOCATION_DAY * locations * days)
    _add_jams(speed, graph, jams, minutes / _JAM_MINUTES, rng)
    speed *= rng.uniform(50, 110, locations).astype(np.float32)
    speed += rng.standard_normal(speed.shape, np.float32)
    speed[rng.random(speed.shape, np.float32) < _DROPOUT] = np.nan
    ids = [f"road-{index:0{len(str(locations))}}" for index in range(locations)]
    return Readings(speed, times, ids, 60 * minutes, graph, points * _KILOMETRE)


def _streets(n: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], sparse.csr_array]:
    """Junctions on a jittered grid, a kilometre apart, each joined to its nearest few."""
    side = int(np.ceil(n**0.5))
    points = np.stack(np.divmod(np.arange(n), side), axis=1) + rng.uniform(-0.3, 0.3, (n, 2))
    count = min(_ROADS_PER_JUNCTION, n - 1)
    nearest = KDTree(points).query(points, count + 1)[1][:, 1:]
    ends = (np.repeat(np.arange(n), count), nearest.ravel())
    roads = sparse.coo_array((np.ones(n * count, np.float32), ends), shape=(n, n))
    return points, sparse.csr_array(roads.maximum(roads.T))


def _rush_hours(times: pd.DatetimeIndex, n: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """Each location's share of its free-flow speed, before any jam."""
    hour = (times.hour + times.minute / 60).to_numpy()
    weekday = (times.day_of_week < 5).astype(float)
    day = (times - times[0]).days.to_numpy()
    demand = rng.uniform(0.6, 1.3, day.max() + 1)[day]
    morning = weekday * np.exp(-(((hour - 8) / 1.2) ** 2))
    evening = weekday * np.exp(-(((hour - 17.5) / 1.6) ** 2))
    outings = (1 - weekday) * 0.4 * np.exp(-(((hour - 14) / 3) ** 2))
    peaks = np.stack([morning, evening, outings], axis=1)
    load = (peaks * demand[:, None]).astype(np.float32)
    return np.asarray(1 - load @ rng.uniform(0.1, 0.45, (3, n)).astype(np.float32))


def _add_jams(
    speed: NDArray[np.float32],
    graph: sparse.csr_array,
    count: int,
    ticks_per_step: float,
    rng: np.random.Generator,
) -> None:
    """A jam starts at one junction and reaches the next ones later and weaker."""
    rows, n = speed.shape
    roads = [ends.tolist() for ends in np.split(graph.indices, graph.indptr[1:-1])]
    for _ in range(count):
        reached, hops = _within_reach(roads, int(rng.integers(n)))
        start, length = rng.integers(rows), rng.integers(24, 72)
        duration = math.ceil((length + _JAM_REACH * _TICKS_PER_HOP) / ticks_per_step)
        steps = np.arange(start, min(rows, start + duration))[:, None]
        age = np.clip(((steps - start) * ticks_per_step - _TICKS_PER_HOP * hops) / length, 0, 1)
        depth = rng.uniform(0.3, 0.7) * (1 - hops / (_JAM_REACH + 1))
        speed[steps, reached] *= 1 - depth * np.sin(np.pi * age) ** 2


def _within_reach(roads: list[list[int]], start: int) -> tuple[list[int], NDArray[np.int64]]:
    """Junctions, and how many hops away each is. SciPy's search costs O(n) for every jam."""
    hops, front = {start: 0}, {start}
    for hop in range(1, _JAM_REACH + 1):
        front = {end for junction in front for end in roads[junction] if end not in hops}
        hops |= dict.fromkeys(front, hop)
    return list(hops), np.array(list(hops.values()))

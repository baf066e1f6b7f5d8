"""Fitting how locations answer to the sensors, shrunk toward "each follows the network"."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import column_blocks, some_columns
from vipfast.statistics.network_model import Responses
from vipfast.statistics.pulse import QUICK_SPANS, Panel, Pulse
from vipfast.statistics.shortlist import Search

# Some locations' (rows, locations) departures, which are 0 where missing, and their weights.
Departures = Callable[[slice], tuple[Floats, Floats]]

_LEAST_DEPARTURE = 0.02
_SHORTEST_SLOW_STEPS, _SHORTEST_SLOW = 2 * QUICK_SPANS[0], DAY / 4
_SLOW_NOISE = 0.05  # the most that chance may add to the network's slow departure
_PRIOR_DAYS = 5.6  # what the shrinking is worth, against the days that a location was counted
_POOLED_PRIOR = np.array([0.02, 0.2])  # for the quick and the slow response of all locations
_POOLED_DOUBT = 0.02
_POOLED_LOCATIONS = 1024
_OUTLIER = 1.3  # deviations, past which a row's weight falls


def weighed(scale: Scale, readings: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """As `Departures` gives them."""
    weights = ~np.isnan(readings) * scale.weight(usual)
    return np.nan_to_num(scale.departure(readings, usual)), weights


def fit_panel(scale: Scale, readings: Floats, usual: Floats, step_seconds: int) -> Panel:
    """From the sensors' (rows, m) readings, and their profile."""
    departures, weights = weighed(scale, readings, usual)
    total = weights.sum(0) + 1e-6
    sizes = np.sqrt((departures**2 * weights).sum(0) / total) + _LEAST_DEPARTURE
    typical = np.median(sizes[total > 1e-3]) if weights.any() else _LEAST_DEPARTURE
    trust = np.where(total > 1e-3, sizes, typical) ** -2
    by_row = weights @ trust
    trust /= by_row[by_row > 0].mean() if by_row.any() else trust.sum()
    changes = np.nan_to_num(scale.change(readings, usual))
    bias = (changes * weights).sum(0) / total
    # Sparse counts need a longer look before their level shows.
    jumps = np.diff(((changes - bias) * weights) @ trust)
    noise = float(np.mean(jumps**2)) / 2
    quiet_enough = noise / (2 * np.pi**0.5 * _SLOW_NOISE**2)
    slow_steps = max(_SHORTEST_SLOW / step_seconds, _SHORTEST_SLOW_STEPS, quiet_enough)
    return Panel(scale, trust.astype(np.float32), bias, float(typical), float(slow_steps))


def fit_responses(
    pulse: Pulse, departures: Departures, days: Floats, own_sensor: NDArray[np.int64], links: int
) -> Responses:
    """A robust ridge regression for each location, on the rows of `pulse`.

    `days` is how long each location was counted, and `own_sensor` its own position or -1. Its own
    sensor leads its links, but gets no weight: estimates are wanted where that has no reading.
    """
    n, network = len(days), pulse.network
    pooled = _pooled(network, departures, own_sensor)
    blocks = list(column_blocks(n))

    def rest(block: slice) -> tuple[Floats, Floats]:
        values, weights = departures(block)
        return (values - (network @ pooled)[:, None]).T.copy(), weights.T.copy()

    unexplained = np.empty((n, len(network)), np.float32)
    for block in blocks:
        values, weights = rest(block)
        unexplained[block] = _centred(values[:, None], weights)[:, 0] * weights
    chosen = _most_telling(pulse.own, unexplained, own_sensor, links)
    del unexplained
    signals = np.vstack([network.T, pulse.own.T])
    rows = np.hstack([np.tile(np.arange(2), (n, 1)), 2 + chosen])
    coefficients = np.empty(rows.shape, np.float32)
    for block in blocks:
        features = signals[rows[block]]
        features[own_sensor[block] >= 0, 2] = 0
        coefficients[block] = _ridge(
            features, *rest(block), _PRIOR_DAYS / days[block].clip(min=0.1)
        )
    return Responses(coefficients[:, :2] + pooled, chosen, coefficients[:, 2:].copy())


def _pooled(network: Floats, departures: Departures, own_sensor: NDArray[np.int64]) -> Floats:
    """(2,): how a typical location without a sensor follows the network."""
    sample = some_columns(len(own_sensor), _POOLED_LOCATIONS)
    values, weights = departures(sample)
    weights = weights * (own_sensor[sample] < 0)
    rest = _centred((values - network[:, 1:]).T[:, None], weights.T)[:, 0].T
    gram = (network.T * weights.sum(1)) @ network
    prior = _POOLED_PRIOR * np.trace(gram) / 2 + _POOLED_DOUBT * (rest**2 * weights).sum() + 1e-9
    change = np.linalg.solve(gram + np.diag(prior), network.T @ (rest * weights).sum(1))
    return np.asarray(np.array([0, 1]) + change, np.float32)


def _centred(series: Floats, weights: Floats) -> Floats:
    """(locations, series, rows), less each one's mean under the (locations, rows) weights."""
    shares = weights / (weights.sum(1, keepdims=True) + 1e-9)
    return np.asarray(series - series @ shares[:, :, None])


def _most_telling(
    own: Floats, unexplained: Floats, own_sensor: NDArray[np.int64], count: int
) -> NDArray[np.int32]:
    """(n, at most `count`)."""
    sensors = torch.nn.functional.normalize(torch.from_numpy(own.T.copy()))
    search = Search(sensors, torch.arange(len(sensors)), count, locations=len(unexplained))
    chosen = search.rank(torch.from_numpy(unexplained)).numpy()
    sensed = np.flatnonzero(own_sensor >= 0)
    own_last = np.argsort(chosen[sensed] == own_sensor[sensed, None], axis=1, kind="stable")
    others = np.take_along_axis(chosen[sensed], own_last, 1)[:, :-1]
    chosen[sensed] = np.hstack([own_sensor[sensed, None], others])
    return chosen.astype(np.int32)


def _ridge(features: Floats, targets: Floats, weights: Floats, prior: Floats) -> Floats:
    """(locations, k) from (locations, k, rows) features. The penalty is `prior` times the squared
    error, so it means the same in any unit."""
    features, targets = _centred(features, weights), _centred(targets[:, None], weights)[:, 0]
    errors, robust, identity = targets, weights, np.eye(features.shape[1])
    for _ in range(2):
        weighted = features * robust[:, None]
        penalty = prior * (errors**2 * robust).sum(1) + 1e-6
        gram = weighted @ features.mT + penalty[:, None, None] * identity
        solution = np.linalg.solve(gram, weighted @ targets[:, :, None]).astype(np.float32)
        errors = targets - (solution.mT @ features)[:, 0]
        sizes = np.abs(errors) * np.sqrt(weights)
        usual = np.sqrt((sizes**2).sum(1) / ((weights > 0).sum(1) + 1e-9))[:, None]
        robust = weights / np.maximum(sizes / (_OUTLIER * usual + 1e-9), 1).astype(np.float32)
    return solution[:, :, 0]

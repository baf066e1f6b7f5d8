"""A closed-form rival: what a statistician would fit in a second, for readings that cannot be
negative. It reads a week of the sensors' history, and learns again every week.

It sees every location in the first `rows` rows, and only the columns `sensed` after them. It works
on departures from a robust weekly profile, in a fourth-root scale.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

Array = NDArray[Any]
_POWER, _FLOOR, _LINKS, _HORIZON = 0.25, 0.05, 8, 12
_SMOOTHINGS = [(s, priors) for s in (0.3, 1, 2, 4) for priors in ((0.3, 3), (0.3, 30), (30, 300))]


def _profile(
    roots: Array, times: pd.DatetimeIndex, rows: int, steps: float, priors: tuple[float, float]
) -> Array:
    """Each row's usual value. A survey row has its own day left out."""
    step, midnights = times[1] - times[0], times.normalize()
    day = (midnights - midnights[0]).days.to_numpy()[:rows]
    slot, weekday = ((times - midnights) // step).to_numpy(), times.day_of_week.to_numpy()
    weekday_of = (weekday[0] + np.arange(day[-1] + 1)) % 7
    level = np.nan_to_num(np.nanmean(roots[:rows], 0))
    centred, present = np.nan_to_num(roots[:rows] - level), np.isfinite(roots[:rows]).astype("f4")

    def refine(groups: list[Array]) -> Array:
        value: Any = 0
        for group, prior in zip(groups, (0.01, *priors), strict=True):
            value = (group[:, 0] + prior * value) / (group[:, 1] + prior)
        return np.asarray(value)

    weight = present
    for _ in range(3):
        totals = np.zeros((len(weekday_of), 2, pd.Timedelta("1D") // step, roots.shape[1]), "f4")
        totals[day, 0, slot[:rows]], totals[day, 1, slot[:rows]] = centred * weight, weight
        totals = gaussian_filter1d(totals, steps, axis=2, mode="wrap")
        by_weekday = np.stack([totals[weekday_of == each].sum(0) for each in range(7)])
        by_type = np.stack([by_weekday[:5].sum(0)] * 5 + [by_weekday[5:].sum(0)] * 2)
        groups = [np.stack([by_weekday.sum(0)] * 7), by_type, by_weekday]
        week = refine(groups)
        error = np.abs(centred - week[weekday[:rows], slot[:rows]]) * present
        usual_error = error.sum(0) / np.maximum(present.sum(0), 1) + 1e-6
        weight = present / np.maximum(error / usual_error, 1)
    usual = week[weekday, slot]
    usual[:rows] = refine([group[weekday_of] - totals for group in groups])[day, slot[:rows]]
    return np.asarray(usual + level)


def _best_links(inputs: Array, weighted_targets: Array) -> Array:
    strength = np.abs(inputs.T @ weighted_targets) / (np.sqrt((inputs**2).sum(0))[:, None] + 1e-9)
    return np.argsort(-strength, 0)[:_LINKS].T


class Rival:
    """`known` holds the m sensors' departures, and in a last column the network's."""

    def __init__(self, frame: pd.DataFrame, rows: int, sensed: list[int]) -> None:
        values, times = frame.to_numpy().copy(), pd.DatetimeIndex(frame.index)
        values[rows:, np.setdiff1d(np.arange(values.shape[1]), sensed)] = np.nan
        self.rows, self.sensed, self.day = rows, sensed, pd.Timedelta("1D") // (times[1] - times[0])
        self.mean = np.nan_to_num(np.nanmean(values[:rows], 0), nan=1) + 1e-3
        roots = ((values / self.mean + _FLOOR) ** _POWER - 1) / _POWER
        sample = roots[:rows, :64]
        best = min(
            _SMOOTHINGS,
            key=lambda choice: np.nanmean(
                np.abs(sample - _profile(sample, times[:rows], rows, *choice))
            ),
        )
        self.usual = _profile(roots, times, rows, *best)
        self.unit = np.maximum(1 + _POWER * self.usual, _FLOOR**_POWER)
        departures = (roots - self.usual) / self.unit
        self.weights = np.isfinite(departures) * np.minimum(self.unit ** (1 / _POWER), 1.5)
        self.departures = np.clip(np.nan_to_num(departures), -4, 4)
        own, weights = self.departures[:, sensed], self.weights[:, sensed]
        sizes = np.sqrt((own[:rows] ** 2 * weights[:rows]).sum(0) / weights[:rows].sum(0))
        trust = weights / (sizes + 0.02)
        total = trust.sum(1, keepdims=True)
        self.known = np.hstack([own, (own * trust).sum(1, keepdims=True) / (total + 1e-6)])
        self.known_weights = np.hstack([weights, total / total[:rows].mean()])

    def forecast(self, last: Array) -> Array:
        """(windows, horizon, n). It forecasts the sensors from their last hours, day and week, and
        regresses each location on those forecasts."""
        m, n, ends = len(self.sensed), len(self.mean), len(self.known) - _HORIZON
        spans = 1, 2, 4, 12, self.day, 7 * self.day
        recent = np.stack([self._trailing(steps) for steps in spans], -1)[:ends]
        result = np.empty((len(last), _HORIZON, n), "f4")
        for ahead in range(1, _HORIZON + 1):
            features = np.concatenate([recent, self._earlier_days(np.arange(ends) + ahead)], -1)
            guess = self._sensors_ahead(features, ahead)
            inputs = np.hstack([guess[:, :m] - guess[:, m:], guess[:, m:]])
            surveyed, weights = inputs[: self.rows - ahead], self.weights[ahead : self.rows]
            rest = self.departures[ahead : self.rows] - surveyed[:, m:]
            links = np.hstack([_best_links(surveyed[:, :m], rest * weights), np.full((n, 1), m)])
            linked = surveyed[:, links].transpose(1, 2, 0)
            ridge = (rest**2 * weights).sum(0)[:, None, None] * 3 / 28 + 1e-6
            gram = (linked * weights.T[:, None]) @ linked.mT + ridge * np.eye(links.shape[1])
            slopes = np.linalg.solve(gram, linked @ (rest * weights).T[..., None])[..., 0]
            departures = inputs[last, m:] + (inputs[last][:, links] * slopes).sum(-1)
            departures[:, self.sensed] = guess[last, :m]
            result[:, ahead - 1] = self._readings(departures, last + ahead)
        return result

    def estimate(self) -> Array:
        """(rows, n), from the sensors' readings before and after. These are near medians."""
        m, rows, weights = len(self.sensed), self.rows, self.weights[: self.rows]
        now, hours, day = (self._around(steps) for steps in (0.5, 3, max(self.day / 4, 6)))
        network = np.stack([now[:, m] - hours[:, m], hours[:, m] - day[:, m], day[:, m]], -1)
        own = (now + hours)[:, :m] / 2 - (now + hours)[:, m:] / 2
        rest, departures = (self.departures - day[:, m:])[:rows], np.empty_like(self.departures)
        for column, links in enumerate(_best_links(own[:rows], rest * weights)):
            inputs = np.hstack([network, own[:, links]])
            weighted = inputs[:rows].T * weights[:, column]
            ridge = (rest[:, column] ** 2 * weights[:, column]).sum() / 10 + 1e-6
            gram = weighted @ inputs[:rows] + ridge * np.eye(inputs.shape[1])
            departures[:, column] = day[:, m] + inputs @ np.linalg.solve(
                gram, weighted @ rest[:, column]
            )
        return self._readings(departures, slice(None))

    def _sensors_ahead(self, features: Array, ahead: int) -> Array:
        """From each one's own past and the network's, shrunk toward "the last 12 steps go on"."""
        features = np.concatenate([features, np.broadcast_to(features[:, -1:], features.shape)], -1)
        (ends, columns, width), m = features.shape, len(self.sensed)
        guess, start = np.zeros((ends, columns)), np.eye(width)[3]
        for since in range(self.rows, ends, 7 * self.day):
            served = np.s_[since if since > self.rows else 0 : since + 7 * self.day]
            for part, count in ((np.s_[:m], m), (np.s_[m:], 1)):
                inputs = features[: since - ahead, part].reshape(-1, width)
                weighted = inputs.T * self.known_weights[ahead:since, part].ravel()
                gram, rest = (
                    weighted @ inputs,
                    self.known[ahead:since, part].ravel() - inputs @ start,
                )
                ridge = np.trace(gram) / width * 30 / len(rest) * self.day / 24 * count**0.5
                slopes = start + np.linalg.solve(gram + ridge * np.eye(width), weighted @ rest)
                guess[served, part] = features[served, part] @ slopes
        return guess

    def _earlier_days(self, targets: Array) -> Array:
        """At the same time of day: yesterday, over the last week, and on the last two such days."""
        half = max(self.day // 24, 1)
        smooth = self.known * (self.known_weights > 0)
        if self.day > 24:
            smooth = np.roll(self._trailing(2 * half + 1), -half, 0)

        def ago(days: int) -> Array:
            rows = targets - days * self.day
            return np.asarray(smooth[np.maximum(rows, 0)] * (rows >= 0)[:, None])

        week = np.mean([ago(days) for days in range(1, 8)], 0)
        return np.stack([ago(1), week, (ago(7) + ago(14)) / 2], -1)

    def _trailing(self, steps: int) -> Array:
        sums, totals = (
            pd.DataFrame(x).rolling(steps, min_periods=1).sum().to_numpy()
            for x in (self.known * self.known_weights, self.known_weights)
        )
        return np.asarray(sums / (totals + 0.05 * steps * self.known_weights.mean()))

    def _around(self, steps: float) -> Array:
        sums = gaussian_filter1d(self.known * self.known_weights, steps, axis=0)
        return np.asarray(sums / (gaussian_filter1d(self.known_weights, steps, axis=0) + 0.02))

    def _readings(self, departures: Array, rows: Any) -> Array:
        roots = self.usual[rows] + departures * self.unit[rows]
        shares = np.maximum(1 + _POWER * roots, 0) ** (1 / _POWER) - _FLOOR
        return np.asarray(np.maximum(shares, 0) * self.mean)

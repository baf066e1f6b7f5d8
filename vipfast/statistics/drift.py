"""How far the network was from its usual week at each row, to correct short counts by."""

import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d

from vipfast.baked.model import Floats

# The network's departure from its usual week is smoothed over the first. Quiet hours say little, so
# a share of the second is mixed in.
_DRIFT_SECONDS, _SLOW_DRIFT_SECONDS, _QUIET = 3600, 12 * 3600, 0.3
_LEAST_SHARE = 0.1  # of the rows around one that must have a reading
_MOST_RATIO = 5.0
_EVIDENCE = 24  # independent rows that a short count is worth, to tell which anchor it follows
_SMALL_DRIFT = 0.1  # the least that counts as the usual correction
_UNSURE = 4.0  # times the usual correction, at which a row counts half
_DOUBT = 0.3  # over the number of anchors: a few may share what the other locations do not


class Drift:
    """From the anchors' (rows, anchors) `readings` and `usual` values.

    Readings are divided by a drift if they go `by_ratio`. Otherwise it is taken off them, and
    `spread` says what is a large one.
    """

    def __init__(
        self, readings: Floats, usual: Floats, step: int, by_ratio: bool, spread: float
    ) -> None:
        self.by_ratio = by_ratio
        departures = _departures(readings, usual, step, by_ratio)
        common = _median(departures)[:, None]
        own = np.where(np.isnan(departures), common, departures)
        self.drifts = _trust(departures) * np.hstack([common, own])
        # The further a row must be corrected, as on a holiday, the less sure the result is.
        sizes, small = np.abs(self.drifts[:, :1]), _SMALL_DRIFT * (1 if by_ratio else spread)
        self.sureness = 1 / (1 + np.square(sizes / (_UNSURE * max(np.median(sizes), small))))

    def corrected(self, readings: Floats, usual: Floats) -> Floats:
        """Both are (rows, locations): short counts, and what is usual going by them alone."""
        drift = self.drifts @ self._likelihoods(readings - usual)
        return np.asarray(readings / np.exp(drift) if self.by_ratio else readings - drift, "f4")

    def _likelihoods(self, residuals: Floats) -> Floats:
        """(drifts, locations) weights. Weather is regional, so a location that rose and fell with
        one anchor is corrected by that one, and not by the whole network."""
        present, own = (~np.isnan(residuals)).astype(np.float32), np.nan_to_num(residuals)
        count = present.sum(0)
        own = (own - own.sum(0) / count) * present
        variances = np.square(self.drifts).T @ present - np.square(self.drifts.T @ present) / count
        spreads = np.sqrt(np.maximum(variances * np.square(own).sum(0), 1e-30))
        correlations = (self.drifts.T @ own / spreads).clip(0, 0.99)
        weights = (1 - np.square(correlations)) ** (-_EVIDENCE / 2)
        weights[0] *= max(len(weights) - 1, 1)  # the network's starts as likely as all others
        return np.asarray(weights / weights.sum(0))


def _departures(readings: Floats, usual: Floats, step: int, by_ratio: bool) -> Floats:
    """(rows, anchors): how far each is from its usual week, as a logarithm or a difference."""
    present = ~np.isnan(readings)

    def means(seconds: int) -> list[Floats]:
        """Of the readings and of their usual values, and NaN far from any reading."""
        share, *sums = (
            gaussian_filter1d(np.where(present, x, 0), seconds / step, axis=0)
            for x in (np.float32(1), readings, usual)
        )
        return [total / np.where(share < _LEAST_SHARE, np.nan, share) for total in sums]

    read, expected = means(_DRIFT_SECONDS)
    departures = read - expected
    if by_ratio:
        daily_read, daily_expected = means(_SLOW_DRIFT_SECONDS)
        expected = np.maximum(expected + _QUIET * daily_expected, 1e-20)
        ratios = (read + _QUIET * daily_read) / expected
        departures = np.log(ratios.clip(1 / _MOST_RATIO, _MOST_RATIO))
    return departures


def _median(table: Floats) -> Floats:
    """Of each row, and 0 for an empty one."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nan_to_num(np.nanmedian(table, axis=1))


def _trust(departures: Floats) -> float:
    """How much of the anchors' departure is the network's, by how well two halves of them agree."""
    most = 1 - _DOUBT / max(departures.shape[1], 1)
    if departures.shape[1] < 2:
        return most
    first, second = _median(departures[:, ::2]), _median(departures[:, 1::2])
    both = float(np.square(first + second).mean()) / 4
    return most * max(float((first * second).mean()) / both, 0) if both else 0.0

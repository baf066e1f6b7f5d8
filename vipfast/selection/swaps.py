"""Improving a choice of sensors by swapping one at a time. This is not in the paper."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from vipfast.selection.judge import FOLDS, Judge
from vipfast.selection.rules import Indices

# A month's best sensors are partly its luck, so the held-out quarters must agree on a gain.
_STANDARD_ERRORS, _LEAST_GAIN = 2.0, 0.005
_MOST_OUTGOING = 8  # the last picks, which add least
_PASSES = 3  # into which the tries are divided


def improved_by_swaps(
    judge: Judge,
    picks: Indices,
    kept: int,
    prospects: Indices,
    is_allowed: Callable[[Indices], bool],
    tries: int,
) -> Indices:
    """Return the picks after the swaps that clearly lower the error, in at most `tries` verdicts.

    The first `kept` stay. `prospects` are the places that may come in, the likeliest first.
    """
    errors, per_pass = judge.by_fold(picks), tries // _PASSES
    outgoing = np.arange(len(picks))[kept:][-_MOST_OUTGOING:]
    while tries > 0:
        swapped = (
            np.where(np.arange(len(picks)) == position, place, picks)
            for place in prospects[~np.isin(prospects, picks)][:per_pass]
            for position in outgoing
        )
        options = list(islice(filter(is_allowed, swapped), min(per_pass, tries)))
        if not options:
            break
        tries -= len(options)
        changes = np.array([judge.by_fold(option) for option in options]) - errors
        at_worst = changes.mean(1) + _STANDARD_ERRORS * changes.std(1, ddof=1) / FOLDS**0.5
        best = at_worst.argmin()
        if not at_worst[best] < -_LEAST_GAIN * errors.mean():
            break
        picks, errors = options[best], errors + changes[best]
    return picks

"""The lowest and the highest that a reading can be."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vipfast.baked.checks import LARGEST_BOUND
from vipfast.baked.config import as_bounds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.moments import USUAL_CODES, are_counts, are_signed, level_and_spread, some_columns
from vipfast.errors import VipfastError
from vipfast.health.expected import median
from vipfast.health.faults import Flags, runs

Bounds = tuple[float | None, float | None]
_SAMPLE = 512  # locations
_FAR_SPREADS = 1.0  # between 0 and a typical location's lowest reading
_SECOND_DIFFERENCE = 2.73  # the square of its median size, for noise of variance 1
_SMOOTHER_THAN_COUNTS = 0.25  # the noise's variance over the level, which is 1 or more for counts
_UNLIKE_LEVELS = 0.1  # the deviation of their logarithms
_MOST_SKEWNESS = 1.0
_FEWEST_AT_TOP, _FEWEST_ARRIVALS = 20, 6
_PILE, _NEXT_VALUES = 2, 3  # times the readings at the commonest of so many values below it
_FINE_VALUES = 30
_FAR_BEYOND, _LASTING_ROWS = 0.5, 3  # deviations; an instrument's noise around 0 is less


def checked_bounds(given: Any) -> Bounds | None:
    """As float32, rounded inward, so that no forecast passes the number that was given."""
    if given is None:
        return None
    try:
        parts: Iterable[Any] = given.split(",") if isinstance(given, str) else given
        lowest, highest = (None if str(x).strip().lower() == "none" else float(x) for x in parts)
    except (TypeError, ValueError):
        raise VipfastError(
            f"bounds are the lowest and the highest, such as 0,100 or 0,none; not {given!r}"
        ) from None
    bounds = _inward(lowest, np.inf), _inward(highest, -np.inf)
    if not as_bounds(*bounds)[0] < as_bounds(*bounds)[1]:
        raise VipfastError(f"the lowest bound must be below the highest, and these are {given!r}")
    return bounds


def _inward(bound: float | None, toward: float) -> float | None:
    if bound is None or bound == -toward:
        return None
    if not abs(bound) < LARGEST_BOUND:
        raise VipfastError(f"{bound} cannot be a bound; for no bound, give none")
    rounded = np.float32(bound)
    is_outside = (float(rounded) - bound) * np.sign(toward) < 0
    return float(np.nextafter(rounded, np.float32(toward)) if is_outside else rounded)


def describe_bounds(bounds: Bounds) -> str:
    return ",".join("none" if bound is None else f"{bound:.6g}" for bound in bounds)


def require_mostly_within(readings: Floats, given: Bounds | None) -> None:
    lowest, highest = as_bounds(*given or (None, None))
    outside = np.count_nonzero((readings < lowest) | (readings > highest))
    if given and 2 * outside > np.count_nonzero(~np.isnan(readings)):
        raise VipfastError(
            f"most readings lie outside --bounds {describe_bounds(given)}; they go from "
            f"{np.nanmin(readings):g} to {np.nanmax(readings):g}"
        )


def find_bounds(readings: Floats) -> Bounds:
    """Return the bounds that a survey's sound readings show."""
    is_signed = (readings < 0).any() or _keep_far_from_zero(readings)
    return None if is_signed else 0.0, _ceiling(readings)


def _keep_far_from_zero(readings: Floats) -> bool:
    """Return whether 0 is no special value for these readings, as for a summer's temperatures."""
    sample = readings[:, some_columns(readings.shape[1], _SAMPLE)]
    sample = sample[:, np.fmax.reduce(sample) > np.fmin.reduce(sample)]
    if not sample.size:
        return False
    level, spread = level_and_spread(sample)
    if np.median(np.fmin.reduce(sample) / spread) < _FAR_SPREADS:
        return False
    # Even so, three signs show a quantity that starts at 0. Counts are at least as noisy as
    # Poisson's law has it, larger flows vary more, and jams or smog make long tails.
    noise = median(np.abs(np.diff(sample, 2, axis=0))) ** 2 / _SECOND_DIFFERENCE
    are_counted = are_counts(sample) and not median(noise / level) < _SMOOTHER_THAN_COUNTS
    sizes = np.log([level, spread])
    (level_variance, covariance), _ = np.cov(sizes, bias=True)
    vary_with_size = level_variance > _UNLIKE_LEVELS**2 and covariance > level_variance / 2
    skewness = np.nanmean(((sample - level) / spread) ** 3, axis=0)
    return not (are_counted or vary_with_size or abs(np.median(skewness)) > _MOST_SKEWNESS)


def _ceiling(readings: Floats) -> float | None:
    """Return the highest reading if they pile up at it, or end there abruptly, again and again."""
    tops = np.fmax.reduce(readings)
    top = np.fmax.reduce(tops)
    reaching = readings[:, tops == top]
    at_top = reaching == top
    _, counts = np.unique(reaching[reaching < top], return_counts=True)
    pile = at_top.sum() / counts[-_NEXT_VALUES:].max(initial=1)
    arrivals = (at_top[1:] > at_top[:-1]).sum()
    if len(counts) >= _FINE_VALUES:  # a mere edge will do, where a tail would have gone on
        is_limit = arrivals * min(pile, 1) ** 2 >= _FEWEST_ARRIVALS
    else:
        is_limit = pile >= _PILE and arrivals >= _FEWEST_ARRIVALS
    return float(top) if is_limit and at_top.sum() >= _FEWEST_AT_TOP else None


def far_below_the_floor(model: BakedModel, readings: Floats) -> float | None:
    """Return how low (rows, m) readings go, if they disprove a floor of 0 that was only assumed."""
    if model.bounds[0] != 0 or model.training.bounds_given:
        return None
    if not (readings < 0).any() or not are_signed(readings):
        return None
    typical = median(np.where(np.isin(readings, USUAL_CODES), np.nan, readings).T)
    return float(np.nanmin(typical)) if _lasts(typical < -_FAR_BEYOND * model.deviation) else None


def require_above_the_floor(model: BakedModel, readings: Floats) -> None:
    if model.checks_health and (lowest := far_below_the_floor(model, readings)):
        raise _disproved(f"as low as {lowest:g}", "a floor of 0", "none,none")


def require_below_the_ceiling(model: BakedModel, sound: Floats) -> None:
    """Refuse (rows, m) readings that lie far above a ceiling which the fit found by itself."""
    lowest, highest = model.config.lowest, model.config.highest
    if highest is None or model.training.bounds_given or not model.checks_health:
        return
    far = highest + _FAR_BEYOND * model.deviation
    if (sound > far).any() and _lasts(median(sound.T) > far):
        bounds = describe_bounds((lowest, None))
        raise _disproved(f"as high as {np.nanmax(sound):g}", f"a ceiling of {highest:g}", bounds)


def _lasts(flags: Flags) -> bool:
    return bool((np.diff(runs(flags)) >= _LASTING_ROWS).any())


def _disproved(extreme: str, bound: str, advice: str) -> VipfastError:
    return VipfastError(
        f"the sensors read {extreme}, and the model took {bound} from its survey. If "
        f"they are right, update it, or fit again with --bounds {advice}; if not, leave them out"
    )

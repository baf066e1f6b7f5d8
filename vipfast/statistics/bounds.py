"""The lowest and the highest that a reading can be."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vipfast.baked.checks import LARGEST_BOUND
from vipfast.baked.config import as_bounds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.moments import some_columns
from vipfast.data.usual_codes import are_signed
from vipfast.errors import VipfastError, warn

Bounds = tuple[float | None, float | None]
_SAMPLE = 512  # locations
_CROWDED_TOP, _FEWEST_AT_TOP = 0.01, 20  # a share of the readings, and a count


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


def settle_bounds(readings: Floats, given: Bounds | None) -> Bounds:
    """Return the given bounds, or else a floor of 0 if no reading is negative."""
    return given or (None if (readings < 0).any() else 0.0, None)


def warn_below_the_floor(model: BakedModel, readings: Floats) -> None:
    """Warn of readings that seem to be negative for real, where the fit took 0 for a floor."""
    if model.bounds[0] == 0 and not model.training.bounds_given and are_signed(readings):
        warn(
            "the readings go below the floor of 0; if they really can, fit with --bounds none,none"
        )


def suggest_bounds(readings: Floats, bounds: Bounds) -> None:
    """For a fit that was given none."""
    sample = readings[:, some_columns(readings.shape[1], _SAMPLE)]
    sample = sample[~np.isnan(sample)]
    if not sample.size or (least := sample.min()) == (most := sample.max()):
        return
    # Counts are whole, and concentrations come close to 0. Temperatures do neither.
    if bounds[0] == 0 and least > sample.std() / 2 and (sample % 1).any():
        warn(
            f"took 0 for a floor, as no reading is below {least:g}. If they can go negative, lift "
            "it with --bounds none,none; --bounds 0,none says that they cannot"
        )
    at_top = np.count_nonzero(sample == most)
    next_below = np.count_nonzero(sample == sample[sample < most].max())
    if at_top >= max(_CROWDED_TOP * sample.size, _FEWEST_AT_TOP, 2 * int(next_below)):
        warn(
            f"{at_top / sample.size:.0%} of the readings are {most:g}, and none is higher. If none "
            f"can be, give --bounds {describe_bounds((bounds[0], most))}"
        )

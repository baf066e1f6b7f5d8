"""What is gained in service by the choice of sensors, and by one more counter that moves."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from harness.service import Service, total_error
from harness.short_survey import scored_windows
from vipfast import VipfastWarning
from vipfast.baked.calendar import DAY

_MOST_WEEKS, _UPDATE_EVERY = 26, 2
_RANDOM_DRAWS, _MOST_FORECASTS, _RELIABLE = 15, 60_000, 0.8
TITLES = {
    **{"over_random": "Our sensors' MAE over random ones'", "fixed_mae": "MAE, sensors alone"},
    **{"mae": "With a moving counter", "fixed_total": "Total's error, %, sensors alone"},
    "total": "With a moving counter",
}


def scores(service: Service) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=VipfastWarning):
        fixed, moving = (_half_a_year(service, moves) for moves in (False, True))
    return moving | {f"fixed_{name}": x for name, x in fixed.items()} | _over_random(service)


def _over_random(service: Service) -> dict[str, float]:
    """The rival forecasts from each set of sensors, so that only the choice differs."""
    ends = scored_windows(service.truth, service.rows, service.model)
    ends = ends[:: 1 + len(ends) * service.truth.shape[1] // _MOST_FORECASTS]
    coverage, rng = service.survey.notna().mean().to_numpy(), np.random.default_rng(0)
    reliable, m = np.flatnonzero(coverage > _RELIABLE * coverage.max()), len(service.sensed)
    drawn = (rng.choice(reliable, m, replace=False).tolist() for _ in range(_RANDOM_DRAWS))
    ours, *random = (
        service.mae(service.rival_on(sensed).forecast(ends) - service.lift, ends)
        for sensed in (service.sensed, *drawn)
    )
    return {"over_random": ours / float(np.median(random))}


def _half_a_year(service: Service, moves: bool) -> dict[str, float]:
    """The counter goes each week where a location's size times the weeks since its count is
    largest. Totals are scored at the locations without a sensor."""
    model, week, first = service.model, 7 * DAY // service.known.step_seconds, service.rows
    stop = first + week * min((len(service.truth) - first) // week, _MOST_WEEKS)
    values, ends = service.known.values[:stop].copy(), scored_windows(service.truth, first, model)
    size, since = np.nan_to_num(service.survey.mean().to_numpy()), np.ones(values.shape[1])
    size[service.sensed], forecasts = 0, []
    for number, start in enumerate(range(first, stop, week)):
        if number and not number % _UPDATE_EVERY:
            so_far = replace(
                service.known, values=values[:start], times=service.known.times[:start]
            )
            model = model.update(so_far, progress=False)
        forecasts.append(service.run(model, ends[(start <= ends) & (ends < start + week)]))
        if moves:
            here = np.argmax(np.abs(size) * since)
            values[start : start + week, here] = service.truth[start : start + week, here]
            since, since[here] = since + 1, 0
    mae = service.mae(np.concatenate(forecasts), ends[ends < stop])
    return {"mae": mae, "total": _total_error(service, values)}


def _total_error(service: Service, values: NDArray[np.float32]) -> float:
    """Return the median location's error in its total since the survey, in percent."""
    rows = np.s_[service.rows : len(values)]
    record = replace(service.known, values=values[rows], times=service.known.times[rows])
    truth = np.delete(service.truth[rows], service.sensed, 1).astype(float)
    got = np.delete(service.model.estimate(record, progress=False).to_numpy(), service.sensed, 1)
    return total_error(got, truth)

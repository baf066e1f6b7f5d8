"""Everything that the report shows, measured on a model's test rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel
from vipfast.data.graph import plane_positions
from vipfast.data.readings import Readings
from vipfast.forecast.evaluation import Evaluation, LabelledWindows
from vipfast.report.hindsight import Hindsight, look_back
from vipfast.report.reliance import outage_costs, strongest_links
from vipfast.statistics.intervals import has_intervals, intervals_of
from vipfast.statistics.matrices import stored_graph

LEVEL = 90
_MOST_FORECASTS, _MOST_OPERATIONS = 1 << 26, 3e12  # past these, windows are sampled evenly
_TRACE_WINDOWS = 288


@dataclass(frozen=True)
class Example:
    """One location whose forecasts the report draws."""

    label: str
    location: int
    trace: pd.DataFrame  # truth, forecast, and lower and upper if there are intervals


@dataclass(frozen=True)
class Findings:
    """The measurements behind one report."""

    model: BakedModel
    scores: dict[str, Any]
    available_windows: int
    faults: str
    errors: NDArray[np.float64]  # each location's MAE
    positions: NDArray[np.float64] | None
    linked_sensors: NDArray[np.int64]
    link_shares: NDArray[np.float64]
    examples: list[Example]
    hindsight: Hindsight | None
    outage_costs: NDArray[np.float64]
    outage_windows: int


def gather_findings(model: BakedModel, backend: Backend, data: Readings) -> Findings:
    config, windows = model.config, LabelledWindows(model, data, "test")
    by_memory = _MOST_FORECASTS / (config.horizon * config.locations)
    by_time = _MOST_OPERATIONS / config.operations()
    most = max(2, int(min(by_memory, by_time)))
    sample = windows.thinned(most)
    evaluation = Evaluation(model, backend, sample, LEVEL)
    counts = evaluation.ours.count.sum(0)
    errors = evaluation.ours.absolute.sum(0) / np.where(counts > 0, counts, np.nan)
    examples = _examples(model, backend, windows.latest(min(most, _TRACE_WINDOWS)), errors)
    return Findings(
        model,
        evaluation.summary(),
        len(windows.ends),
        windows.faults,
        errors,
        plane_positions(model.arrays.get("coords"), stored_graph(model)),
        *strongest_links(model),
        examples,
        look_back(model, windows, [example.location for example in examples], LEVEL),
        *outage_costs(model, backend, sample.thinned(max(2, most // 16))),
    )


def _examples(
    model: BakedModel, backend: Backend, windows: LabelledWindows, errors: NDArray[np.float64]
) -> list[Example]:
    """A good, a typical and the worst location, each forecast a whole horizon ahead."""
    rows = windows.ends + model.config.horizon
    scored = np.flatnonzero(~np.isnan(errors))
    # Good and typical ones should have readings to draw, and no sensor of their own.
    drawable = scored[np.isfinite(windows.values[rows][:, scored]).mean(0) > 0.5]
    unsensed = np.setdiff1d(drawable, model.arrays["sensors"])
    pool = unsensed if len(unsensed) else scored
    ranked = pool[errors[pool].argsort()]
    chosen = {
        "Good": ranked[len(ranked) // 10],
        "Typical": ranked[len(ranked) // 2],
        "Worst": np.nanargmax(errors),
    }
    places = [int(place) for place in chosen.values()]
    intervals = intervals_of(model, LEVEL) if has_intervals(model) else None
    parts = []
    for values, last, labels in windows.batches():
        forecast = backend.run(values, last)
        bounds = intervals.around(values, last, forecast) if intervals else ()
        series = [labels, forecast, *bounds]
        parts.append(np.stack([one[:, -1, places] for one in series], axis=-1))
    traces = np.concatenate(parts)
    names = ["truth", "forecast", "lower", "upper"][: traces.shape[-1]]
    times = windows.times[rows].tz_localize(None)
    return [
        Example(label, places[i], pd.DataFrame(traces[:, i], times, names))
        for i, label in enumerate(chosen)
    ]

"""What a planted fault costs against leaving its cells blank, and what the check of health costs on
real series as they are. Each set gives a survey of 28 days, and the faults go into the next 28."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vipfast
from harness import short_survey
from harness.options import table_parser
from harness.record import show_table
from harness.service import Service
from harness.studies import DATA_SETS
from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats

Plant = tuple[Any, Any]  # some cells, and what the fault puts there
_WINDOWS = 120
_QUICK = {"most_steps": 200, "final_epochs": 4, "sensor_rate": 0.5}


def spoiled(values: Floats, cells: Any, planted: Any) -> tuple[Floats, Floats]:
    """Return the values with the fault, and with its cells blank."""
    faulty, blank = values.copy(), values.copy()
    faulty[cells], blank[cells] = planted, np.nan
    return faulty, blank


def fit(survey: vipfast.Readings, sensors: Any = "10%", **keywords: Any) -> vipfast.Forecaster:
    return vipfast.fit(survey, sensors, split=short_survey.SURVEY_SPLIT, progress=False, **keywords)


class Costs:
    def __init__(self, data: vipfast.Readings) -> None:
        self.data, self.day = data, DAY // data.step_seconds
        self.survey, _ = short_survey.short_survey_of(data)
        self.model, rows = fit(self.survey), len(self.survey.times)
        self.later = data.to_frame()[rows : 2 * rows]
        self.fed = self.later[self.model.sensors].to_numpy()
        self.ends = np.arange(self.model.history, rows - self.model.horizon)
        others = self.later.drop(columns=self.model.sensors)
        self.recounted = str(others.loc[:, others.notna().mean() > 0.9].mean().idxmax())

    def _windows(self, ends: Any) -> Floats:
        return np.asarray(self.fed[ends[:, None] + np.arange(1 - self.model.history, 1)])

    def _mae(self, forecast: Any, ends: Any) -> float:
        labels = self.later.to_numpy()[ends[:, None] + np.arange(1, self.model.horizon + 1)]
        return float(np.nanmean(np.abs(forecast - labels)))

    def in_a_window(self) -> dict[str, str]:
        """At the first sensor, while it is busy. Nobody could tell that a quiet one is dead."""
        model, times, windows = self.model, self.later.index, self._windows(self.ends)
        is_busy = windows[..., 0].mean(1) > np.nanmedian(self.fed[:, 0])
        usable = np.flatnonzero(is_busy & np.isfinite(windows).all((1, 2)))
        ends = self.ends[np.random.default_rng(0).permutation(usable)[:_WINDOWS]]
        windows, own, newest = self._windows(ends), np.s_[..., 0], np.s_[:, -1, 0]
        faults: dict[str, Plant] = {
            "Dead": (own, 0),
            "Stuck": (own, np.nanquantile(self.fed[:, 0], 0.95).round()),
            "A running total": (own, 50 * np.nanmax(self.fed) + windows[own].cumsum(1)),
            "One -999": (newest, -999),
            "One 65535": (newest, 65535),
        }

        def cost(faulty: Floats, blank: Floats) -> str:
            predicted = [
                model.predict(pd.DataFrame(x, times[end + 1 - len(x) : end + 1], model.sensors))
                for x, end in zip(faulty, ends, strict=True)
            ]
            ran, best = (model.run(x, times[ends]) for x in (faulty, blank))
            ratios = (
                self._mae(x, ends) / self._mae(best, ends) for x in (np.array(predicted), ran)
            )
            return " / ".join(f"{ratio:.2f}" for ratio in ratios)

        return {name: cost(*spoiled(windows, *plant)) for name, plant in faults.items()}

    def in_a_survey(self) -> dict[str, str]:
        values, ends = self.survey.values, self.ends[::5]
        some = np.random.default_rng(0).random(values.shape) < 0.08

        def mae(readings: Floats) -> float:
            fitted = fit(replace(self.survey, values=readings), self.model.sensors, settings=_QUICK)
            return self._mae(fitted.run(self._windows(ends), self.later.index[ends]), ends)

        faults: dict[str, Plant] = {"One -1": (np.s_[100, 5], -1), "8% of -999": (some, -999)}
        pairs = {name: list(map(mae, spoiled(values, *plant))) for name, plant in faults.items()}
        return {name: f"{faulty / blank:.2f}" for name, (faulty, blank) in pairs.items()}

    def _moved(
        self, record: pd.DataFrame, faults: dict[str, Plant], result: Callable[[pd.DataFrame], Any]
    ) -> dict[str, str]:
        """Return each fault's largest change to an entry of the result."""
        changes = {}
        for name, plant in faults.items():
            tables = spoiled(record.to_numpy(), *plant)
            faulty, blank = (result(pd.DataFrame(x, record.index, record.columns)) for x in tables)
            changes[name] = f"{np.abs(faulty / blank - 1).max():.1%}"
        return changes

    def _totals(self, record: pd.DataFrame) -> Any:
        return self.model.estimate(record, progress=False).sum()

    def in_a_record(self) -> dict[str, str]:
        fed, day = self.fed, self.day
        days, noon = np.s_[10 * day : 16 * day], 10 * day + day // 2
        backlog = np.s_[noon - 3 * day : noon + 1, 0]
        faults: dict[str, Plant] = {
            "Dead for 6 days": ((days, 0), 0),
            "A running total for 6 days": ((days, 0), np.nancumsum(fed[days, 0])),
            "-999 twice a day": (np.s_[noon :: day // 2 + 1, 0], -999),
            "One 999999": ((noon, 0), 999999),
            "3 days in one cell": (backlog, [*[np.nan] * 3 * day, np.nansum(fed[backlog])]),
            "Every sensor at -1": (days, -1),
            "Every sensor frozen": (days, np.nanmean(fed[noon - 2 : noon + 2], 0).round()),
            "Every sensor times 60": (np.s_[14 * day :], 60 * fed[14 * day :]),
        }
        return self._moved(self.later[self.model.sensors], faults, self._totals)

    def _recount(self) -> tuple[pd.DataFrame, dict[str, Plant]]:
        """Return the record with a week's count at the busiest other location, and its faults."""
        record, day = self.later[[*self.model.sensors, self.recounted]].copy(), self.day
        record.iloc[: 7 * day, -1] = record.iloc[14 * day :, -1] = np.nan
        week = np.s_[7 * day : 14 * day, -1]
        counts, daily = record.to_numpy()[week], np.full((7, day), np.nan)
        daily[:, 0] = np.nansum(counts.reshape(7, day), 1)
        return record, {
            "Dead": (week, 0),
            "Daily totals": (week, daily.ravel()),
            "Dies midway": (np.s_[10 * day : 14 * day, -1], 0),
            "A running total": (week, np.nancumsum(counts)),
        }

    def in_a_recount(self) -> dict[str, str]:
        return self._moved(*self._recount(), self._totals)

    def in_an_update(self) -> dict[str, str]:
        record, faults = self._recount()
        ends, place = self.ends[::5], [self.data.ids.index(self.recounted)]

        def forecast(since: pd.DataFrame) -> Any:
            updated = self.model.update(
                vipfast.read(pd.concat([self.survey.to_frame(), since])), False
            )
            return updated.run(self._windows(ends), self.later.index[ends]).mean((0, 1))[place]

        return self._moved(record, dict(list(faults.items())[:2]), forecast)

    def of_the_check(self) -> dict[str, str]:
        models = self.model, fit(self.survey, check_health=False)
        on, off = (Service(self.data, self.survey, model).scores() for model in models)
        names = {"mae": "Forecasts, with updates", "past_mae": "Estimates"}
        return {title: f"{on[name] / off[name]:.3f}" for name, title in names.items()}


PARTS = {
    "MAE of `predict` / `run`, with a sensor": Costs.in_a_window,
    "MAE after a survey with": Costs.in_a_survey,
    "A total, with a sensor's record": Costs.in_a_record,
    "A total, with a week's new count": Costs.in_a_recount,
    "The forecast there, after `update`": Costs.in_an_update,
    "MAE with the check, over that without": Costs.of_the_check,
}


def read_set(path: Path) -> vipfast.Readings:
    """A folder's name, such as pems08, may be that of a known set."""
    known = DATA_SETS.get(path.resolve().parent.name)
    keywords = {"start": known.start, "freq": known.freq, "missing": known.missing} if known else {}
    data = vipfast.read(path, **keywords)  # type: ignore[arg-type]
    return replace(data, values=np.where(data.values < 0, np.nan, data.values))


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="each a set of eight weeks or more")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", vipfast.VipfastWarning)
    sets = [Costs(read_set(path)) for path in arguments.data]
    for title, measure in PARTS.items():
        costs = list(map(measure, sets))
        rows.append([f"**{title}**", *[""] * len(sets)])
        rows += [[name, *(each[name] for each in costs)] for name in costs[0]]
    show_table("health", ["", *(path.name for path in arguments.data)], rows, arguments.record)


if __name__ == "__main__":
    main()

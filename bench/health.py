"""How often the check of sensors' health warns of real series as they are, and how many planted
faults it names: in a feed's window, in a later record, and in a survey."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import vipfast
from harness import short_survey
from harness.options import table_parser
from harness.record import show_table
from harness.studies import DATA_SETS
from vipfast.baked.calendar import DAY, Calendar, wall_seconds
from vipfast.errors import collecting_warnings
from vipfast.health.expected import Expected
from vipfast.health.faults import EVERY_SENSOR, Fault
from vipfast.health.record import sound_readings
from vipfast.health.survey import survey_faults

Values = NDArray[np.float32]
_WINDOWS, _TRIALS, _FAULTY_DAYS = 3000, 100, 10
# Each fault's kinds in a record, and its words in a feed's warning.
FAULTS = {
    "Dead at 0": (("dead",), "stuck|no reading"),
    "Stuck": (("dead",), "stuck"),
    "Running total": (("running total",), "running total"),
    "Four times as much": (("level", "drifted"), "times its usual|far outside"),
    "Crossed": (("crossed",), "crossed"),
    "Clock 2 h fast": (("clock",), "another time"),
    "A sixth of the last row": (("unfinished",), "unfinished"),
}


def planted(fault: str, values: Values, rows: slice, pair: NDArray[np.intp], step: int) -> Values:
    """At the first of the `pair` of columns, in these rows."""
    values, one = values.copy(), pair[0]
    own = values[rows, one]
    if fault == "Crossed":
        values[rows, pair] = values[rows, pair[::-1]]
    elif fault == "Clock 2 h fast":
        values[rows, one] = np.roll(values[:, one], 7200 // step)[rows]
    elif fault == "A sixth of the last row":
        values[-1] /= 6
    else:
        values[rows, one] = {
            "Dead at 0": 0,
            "Stuck": np.nanmedian(own),
            "Running total": 1000 * np.nanmean(values) + np.nancumsum(own),
            "Four times as much": 4 * own,
        }[fault]
    return values


class Trials:
    def __init__(self, data: vipfast.Readings) -> None:
        self.data, self.step, self.rng = data, data.step_seconds, np.random.default_rng(0)
        self.survey, _ = short_survey.short_survey_of(data)
        with collecting_warnings():
            self.model = vipfast.fit(self.survey, split=short_survey.SURVEY_SPLIT, progress=False)
        self.fed = data.values[:, pd.Index(data.ids).get_indexer(self.model.sensors)]
        gaps = pd.Series(np.isnan(self.fed).any(1)).rolling(self.model.history).sum()
        self.ends = 1 + np.flatnonzero((gaps == 0) & (gaps.index >= len(self.survey.times)))

    def said(self, window: Values, end: int, hours_fast: int = 0) -> str:
        times = self.data.times[end - len(window) : end] + pd.Timedelta(hours=hours_fast)
        with collecting_warnings() as warnings:
            self.model.predict(pd.DataFrame(window, times, self.model.sensors))
        return " ".join(text for text in warnings if "never measured" not in text)

    def warned(self) -> float:
        ends = self.ends[:: max(len(self.ends) // _WINDOWS, 1)]
        windows = ((self.fed[end - self.model.history : end], end) for end in ends)
        return float(np.mean([bool(self.said(*window)) for window in windows]))

    def in_a_window(self, fault: str) -> bool:
        """A feed has one clock, so that fault is planted at all of its sensors."""
        end, pair = int(self.rng.choice(self.ends)), self.rng.permutation(self.fed.shape[1])[:2]
        window = self.fed[end - self.model.history : end]
        if fault == "Clock 2 h fast":
            return FAULTS[fault][1] in self.said(window, end, 2)
        said = self.said(planted(fault, window, np.s_[:], pair, self.step), end)
        is_named = repr(self.model.sensors[pair[0]]) in said or "unfinished" in said
        return is_named and bool(re.search(FAULTS[fault][1], said))

    def in_a_record(self, fault: str) -> bool:
        length, expected = len(self.survey.times), Expected.of(self.model._model)
        end = int(self.rng.choice(self.ends[self.ends >= min(2 * length, self.ends[-1] - 100)]))
        seconds = wall_seconds(self.data.times[end - length : end])
        values = self.fed[end - length : end]
        return self._caught(fault, values, lambda x: sound_readings(x, seconds, expected)[1])

    def in_a_survey(self, fault: str) -> bool:
        rows = len(self.survey.times) - self.rng.integers(DAY // self.step)
        seconds, calendar = wall_seconds(self.survey.times[:rows]), Calendar(self.step)
        values = self.survey.values[:rows]
        return self._caught(fault, values, lambda x: survey_faults(x, seconds, calendar))

    def _caught(self, fault: str, values: Values, check: Callable[[Values], list[Fault]]) -> bool:
        """A running total is one all through. The other faults are in the last days."""
        last_days = np.s_[-_FAULTY_DAYS * DAY // self.step :]
        pair = self.rng.permutation(np.flatnonzero(np.nansum(values[last_days], 0) > 0))[:2]
        rows = np.s_[:] if fault == "Running total" else last_days
        found = check(planted(fault, values, rows, pair, self.step))
        named = (pair[0], EVERY_SENSOR)
        return any(each.kind in FAULTS[fault][0] and each.sensor in named for each in found)


def read_set(path: Path) -> vipfast.Readings:
    """A folder's name, such as pems08, may be that of a known set."""
    known = DATA_SETS.get(path.resolve().parent.name)
    keywords = {"start": known.start, "freq": known.freq, "missing": known.missing} if known else {}
    with collecting_warnings():
        data = vipfast.read(path, **keywords)  # type: ignore[arg-type]
    return replace(data, values=np.where(data.values < 0, np.nan, data.values))


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="each a set of five weeks or more")
    arguments = parser.parse_args()
    sets = [Trials(read_set(path)) for path in arguments.data]
    rows = [["Windows that warn, as they are", *(f"{each.warned():.1%}" for each in sets)]]
    for fault in FAULTS:
        cells = []
        for each in sets:
            ways = each.in_a_window, each.in_a_record, each.in_a_survey
            shares = (100 * np.mean([way(fault) for _ in range(_TRIALS)]) for way in ways)
            cells.append(" / ".join(f"{share:.0f}" for share in shares))
        rows.append([fault, *cells])
    header = ["% named in a window / record / survey", *(path.name for path in arguments.data)]
    show_table("health", header, rows, arguments.record)


if __name__ == "__main__":
    main()

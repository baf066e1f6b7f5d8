"""Time and memory of `estimate` on hourly synthetic road networks, and of `update` beside `fit`."""

import multiprocessing
import resource
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import vipfast
from harness.options import table_parser
from harness.record import figure, show_table
from vipfast.data.synthetic import road_network

_SURVEY_DAYS, _RECORD_DAYS = 28, 280
_COUNT_ROWS = 7 * 24
_YEARS = (1, 2)


def fit_and_update(locations: int, path: Path) -> list[float]:
    """The update gets ten times the survey's rows, and new counts. The model is left at `path`."""
    data, rows = road_network(locations, _RECORD_DAYS, minutes=60), 24 * _SURVEY_DAYS
    start = time.perf_counter()
    survey = replace(data, values=data.values[:rows], times=data.times[:rows])
    model = vipfast.fit(survey, split=(0.8, 0.2, 0), progress=False)
    fit_seconds = time.perf_counter() - start
    model.save(path)
    data.to_frame()[model.sensors].to_parquet(path.with_suffix(".parquet"))
    counts = data.values[-_COUNT_ROWS:, ::10].copy()
    data.values[rows:, ~np.isin(data.ids, model.sensors)] = np.nan
    data.values[-_COUNT_ROWS:, ::10] = counts
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vipfast.VipfastWarning):
        model.update(data, progress=False)
    return [fit_seconds, time.perf_counter() - start]


def estimate(path: Path, years: int) -> list[float]:
    """Seconds and peak gigabytes. The sensors' record is repeated to fill the years."""
    model, record = vipfast.load(path, device="cpu"), vipfast.read(path.with_suffix(".parquet"))
    rows = np.arange(years * 365 * 24)
    times = record.times[0] + (record.times[1] - record.times[0]) * rows
    frame = record.to_frame().iloc[rows % len(record.times)].set_axis(times)
    start = time.perf_counter()
    assert np.isfinite(model.estimate(frame, progress=False).to_numpy().sum())
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # KiB, on Linux
    return [time.perf_counter() - start, gigabytes]


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[100, 1000, 10_000])
    arguments, rows = parser.parse_args(), []
    # A fresh process for each figure, so that the peak is its own.
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for locations in arguments.sizes:
            path = Path(folder, "model.vip")
            figures = pool.apply(fit_and_update, (locations, path))
            for years in _YEARS:
                figures += pool.apply(estimate, (path, years))
            rows.append([f"{locations:,}", *map(figure, figures)])
    header = ["Locations", "`fit`, s", "`update`, s", "`estimate` of a year, s", "Peak GB"]
    show_table("estimating", [*header, "Of two years, s", "Peak GB"], rows, arguments.record)


if __name__ == "__main__":
    main()

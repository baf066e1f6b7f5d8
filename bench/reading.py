"""Time and memory of `vipfast.read` on large wide and long CSV files, beside pyarrow's own."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import csv

import vipfast
import vipfast.data.survey  # or the first `read` would import it while timed
from harness.options import table_parser
from harness.record import show_table

_LOCATIONS, _ROUNDS = 1000, 2


def write_file(path: Path, megabytes: int) -> None:
    values = np.random.default_rng(0).normal(300, 80, (64, _LOCATIONS)).round(1).astype(str)
    ids = [f"s{index}" for index in range(_LOCATIONS)]
    if path.stem == "wide":
        header, rows = ",".join(["time", *ids]), [f"@,{','.join(row)}\n" for row in values]
    else:
        header = "time,sensor,value"
        rows = ["".join(f"@,{i},{v}\n" for i, v in zip(ids, row, strict=True)) for row in values]
    with path.open("w") as file:
        file.write(header + "\n")
        for number, when in enumerate(pd.date_range("2024", periods=10**6, freq="5min")):
            file.write(rows[number % len(rows)].replace("@", str(when)))
            if file.tell() >= megabytes * 10**6:
                break


def measure(reader: str, path: Path) -> tuple[float, int]:
    start = time.perf_counter()
    (csv.read_csv if reader == "pyarrow" else vipfast.read)(path)
    seconds = time.perf_counter() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # KiB, on Linux


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("megabytes", type=int, nargs="?", default=500)
    arguments, rows = parser.parse_args(), []
    # A fresh process for each read, so that the peak is its own.
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, "wide.csv"), Path(folder, "long.csv")):
            write_file(path, arguments.megabytes)
            runs = list(pool.map(measure, ["pyarrow", "vipfast"] * _ROUNDS, [path] * 2 * _ROUNDS))
            (theirs, _), (ours, peak) = min(runs[::2]), min(runs[1::2])
            figures = theirs, ours, ours / theirs, peak / path.stat().st_size
            rows.append([path.stem, *(f"{figure:.1f}" for figure in figures)])
    header = ["Layout", "pyarrow, s", "vipfast, s", "Ratio", "Peak memory over the file's size"]
    show_table("reading", header, rows, arguments.record)


if __name__ == "__main__":
    main()

"""Time and memory of a default fit on synthetic road networks: two weeks at 15 minutes."""

import multiprocessing
import resource
import time
from functools import partial
from pathlib import Path

import vipfast
from harness.options import table_parser
from harness.record import figure, show_table
from vipfast.data.synthetic import road_network


def measure(folder: Path | None, locations: int) -> list[str]:
    data = road_network(locations, days=14, minutes=15)
    start, cpu_start = time.perf_counter(), time.process_time()
    model = vipfast.fit(data)
    minutes = [(time.perf_counter() - start) / 60, (time.process_time() - cpu_start) / 60]
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # KiB, on Linux
    if folder:
        model.save(folder / f"roads-{locations}.vip")
    scores = model.evaluate(data)
    figures = *minutes, gigabytes, scores["mae"], scores["profile"]["mae"]
    return [f"{locations:,}", *map(figure, figures)]


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[2000, 20_000])
    parser.add_argument("--save-models", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if arguments.save_models:
        arguments.save_models.mkdir(parents=True, exist_ok=True)
    # A fresh process for each size, so that the peak is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(partial(measure, arguments.save_models), arguments.sizes, chunksize=1)
    header = ["Locations", "Minutes", "CPU minutes", "Peak GB", "Test MAE", "The profile's"]
    show_table("training scale", header, rows, arguments.record)


if __name__ == "__main__":
    main()

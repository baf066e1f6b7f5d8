"""Time and memory of a default fit on synthetic road networks: two weeks at 15 minutes."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import vipfast
from vipfast.data.synthetic import road_network


def measure(folder: Path | None, locations: int) -> str:
    data = road_network(locations, days=14, minutes=15)
    start, cpu_start = time.perf_counter(), time.process_time()
    model = vipfast.fit(data)
    minutes = (
        f"{(time.perf_counter() - start) / 60:.1f} | {(time.process_time() - cpu_start) / 60:.1f}"
    )
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # KiB, on Linux
    if folder:
        model.save(folder / f"roads-{locations}.vip")
    scores = model.evaluate(data)
    errors = f"{scores['mae']:.2f} | {scores['profile']['mae']:.2f}"
    return f"| {locations:,} | {minutes} | {gigabytes:.2f} | {errors} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[2000, 20_000])
    parser.add_argument("--save-models", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if arguments.save_models:
        arguments.save_models.mkdir(parents=True, exist_ok=True)
    print("| Locations | Minutes | CPU minutes | Peak GB | Test MAE | Profile's MAE |")
    print("|--:" * 6 + "|")
    # A fresh process for each size, so that the peak is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for row in pool.map(partial(measure, arguments.save_models), arguments.sizes):
            print(row, flush=True)


if __name__ == "__main__":
    main()

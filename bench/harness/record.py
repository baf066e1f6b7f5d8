"""Printing a benchmark's figures, and keeping them in bench/results/ for the docs."""

import json
import re
import shlex
import statistics
import sys
from pathlib import Path
from typing import Any

from harness.machine import describe_machine
from vipfast.files import write_atomically
from vipfast.host.cores import thread_count

RESULTS = Path(__file__).parents[1] / "results"
SPEED_RESULTS = RESULTS / "scalability"  # a run for each CPU and instruction set
GPU_RESULTS = RESULTS / "gpu"  # a run of `make gpu-check` for each GPU
METRICS = ("mae", "rmse", "mape")


def file_name(machine: str) -> str:
    """Return the name of the JSON file for this CPU's or GPU's results."""
    return f"{'-'.join(re.findall('[a-z0-9]+', machine.lower()))}.json"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def show_table(name: str, header: list[str], rows: list[list[str]], keep: bool) -> None:
    print(markdown(header, rows))
    if keep:
        record(RESULTS / "tables.json", name, {"header": header, "rows": rows})


def means(runs: list[dict[str, Any]], names: tuple[str, ...] = METRICS) -> dict[str, Any]:
    """Over the seeds. None for a score that could not be taken."""
    return {
        name: None if runs[0][name] is None else round(statistics.mean(r[name] for r in runs), 3)
        for name in names
    }


def record(path: Path, key: str, entry: dict[str, Any]) -> None:
    """Adds or replaces one key, with this run's command and machine."""
    script, *words = map(_portable, sys.argv)
    command = shlex.join(["python", f"bench/{Path(script).name}", *words])
    machine = describe_machine(thread_count(None))["description"]
    recorded = json.loads(path.read_text()) if path.exists() else {}
    recorded[key] = entry | {"command": command, "machine": machine}
    write_atomically(path, (json.dumps(recorded, indent=1) + "\n").encode())


def _portable(word: str) -> str:
    """A file by its name alone."""
    flag, equals, value = word.rpartition("=")
    return flag + equals + Path(value).name if Path(value).is_absolute() else word

"""A file of recorded runs, such as bench/results/accuracy.json."""

import json
import shlex
import statistics
import sys
from pathlib import Path
from typing import Any

import torch

from harness.machine import describe_machine
from vipfast.files import write_atomically

METRICS = ("mae", "rmse", "mape")


def command() -> str:
    """This run's command, as from the project's root, with files by their names alone."""

    def portable(word: str) -> str:
        flag, equals, value = word.rpartition("=")
        return flag + equals + Path(value).name if Path(value).is_absolute() else word

    return shlex.join(["python", "bench/accuracy.py", *map(portable, sys.argv[1:])])


def record(path: Path, key: str, runs: list[dict[str, Any]], **facts: Any) -> None:
    """Adds the mean scores of `runs`, one for each seed, or replaces them. Other keys stay."""
    entry: dict[str, Any] = {
        metric: round(statistics.mean(run[metric] for run in runs), 3)
        if runs[0][metric] is not None
        else None
        for metric in METRICS
    }
    entry["mae_by_seed"] = [round(run["mae"], 3) for run in runs]
    entry |= facts | {"command": command()}
    entry["machine"] = describe_machine(torch.get_num_threads())["description"]
    recorded = json.loads(path.read_text()) if path.exists() else {}
    write_atomically(path, (json.dumps(recorded | {key: entry}, indent=1) + "\n").encode())

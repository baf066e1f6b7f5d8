"""Score a model on its test rows, beside the seasonal profile."""

import argparse
import json
from typing import Any

from vipfast.cli.options import add_model_options, load_forecaster, model_data
from vipfast.data.time.splits import ROW_CHOICES

_METRICS = ("mae", "rmse", "mape")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument(
        "--rows",
        default="test",
        choices=ROW_CHOICES,
        help="test rows (the default) are all those after the model's validation rows",
    )
    parser.add_argument("--level", type=float, default=90, help="of the intervals (default: 90)")
    parser.add_argument("--json", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    model = load_forecaster(arguments)
    data = model_data(arguments, model, model.locations)
    result = model.evaluate(data, arguments.rows, arguments.level)
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print_scores(result)


def print_scores(result: dict[str, Any]) -> None:
    print(
        f"{result['windows']} windows of {result['rows']} rows, {result['first']} to "
        f"{result['last']}, on {result['backend']}\n"
    )
    interval = f"{result['level']:g}% interval"
    print(f"{'':10}{'model':>27}{'seasonal profile':>27}{interval:>18}")
    print(f"{'':10}" + f"{'MAE':>9}{'RMSE':>9}{'MAPE %':>9}" * 2 + f"{'covers %':>9}{'width':>9}")
    profile = result["profile"]
    lines = [("overall", result, profile)]
    lines += [(part, result[part], profile[part]) for part in ("sensed", "unsensed")]
    steps = zip(result["by_horizon"], profile["by_horizon"], strict=True)
    lines += [(f"step {number}", *pair) for number, pair in enumerate(steps, 1)]
    for label, *scores in lines:
        figures = [s[metric] for s in scores for metric in _METRICS]
        print(
            f"{label:10}"
            + "".join(map(_cell, [*figures, scores[0]["coverage"], scores[0]["width"]]))
        )


def _cell(value: float | None) -> str:
    if value is None:
        return f"{'-':>9}"
    return f"{value:9.2f}" if 1 <= value < 1e5 else f"{value:9.3g}"

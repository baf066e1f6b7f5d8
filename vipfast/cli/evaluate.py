"""Score a model on its test rows, beside the seasonal profile."""

import argparse
import json
from typing import Any

from vipfast.cli.options import add_model_options, load_forecaster, model_data
from vipfast.runtime.evaluation import ROW_CHOICES

_METRICS = ("mae", "rmse", "mape")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument(
        "--rows",
        default="test",
        choices=ROW_CHOICES,
        help="test rows (the default) are all those after the model's validation rows",
    )
    parser.add_argument("--json", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    model = load_forecaster(arguments)
    data = model_data(arguments, model, model.locations)
    result = model.evaluate(data, arguments.rows)
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print_scores(result)


def print_scores(result: dict[str, Any]) -> None:
    print(
        f"{result['windows']} windows of {result['rows']} rows, {result['first']} to "
        f"{result['last']}, on {result['backend']}\n"
    )
    print(f"{'':10}{'model':>27}{'seasonal profile':>27}")
    print(f"{'':10}" + f"{'MAE':>9}{'RMSE':>9}{'MAPE %':>9}" * 2)
    profile = result["profile"]
    lines = [("overall", result, profile)]
    lines += [(part, result[part], profile[part]) for part in ("sensed", "unsensed")]
    steps = zip(result["by_horizon"], profile["by_horizon"], strict=True)
    lines += [(f"step {number}", *pair) for number, pair in enumerate(steps, 1)]
    for label, *scores in lines:
        print(f"{label:10}" + "".join(_cell(s[metric]) for s in scores for metric in _METRICS))


def _cell(value: float | None) -> str:
    if value is None:
        return f"{'-':>9}"
    return f"{value:9.2f}" if 1 <= value < 1e5 else f"{value:9.3g}"

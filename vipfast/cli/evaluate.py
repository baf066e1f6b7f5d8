"""Score a model on its test rows, beside simple forecasts."""

import argparse
import json
from typing import Any

from vipfast.cli.options import add_model_options, load_forecaster, model_data
from vipfast.statistics.windows import ROW_CHOICES

_METRICS = ("mae", "rmse", "mape", "coverage", "width")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    about = "test rows (the default) are all those after the model's validation rows"
    parser.add_argument("--rows", default="test", choices=ROW_CHOICES, help=about)
    parser.add_argument("--level", type=float, default=90, help="of the intervals (default: 90)")
    parser.add_argument("--json", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    model = load_forecaster(arguments)
    data = model_data(arguments, model, model._model.place_ids)
    result = model.evaluate(data, arguments.rows, arguments.level)
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print_scores(result)


def print_scores(result: dict[str, Any]) -> None:
    from vipfast.forecast.evaluation import BASELINES, better_baselines

    print(
        f"{result['windows']} windows of {result['rows']} rows, {result['first']} to "
        f"{result['last']}, on {result['backend']}\n"
    )
    interval = f"{result['level']:g}% interval"
    print(f"{'':10}{'model':>27}{interval:>18}{'MAE of simple forecasts':>33}")
    titles = "".join(f"{title:>9}" for title in ("MAE", "RMSE", "MAPE %", "covers %", "width"))
    print(f"{'':10}{titles}" + "".join(f"{title:>11}" for title in BASELINES.values()))
    scored = [result, *(result[name] for name in BASELINES)]
    lines = {"overall": [*scored[:-1], {"mae": None}]}  # only a sensor has a reading to hold
    lines["sensed"] = [scores["sensed"] for scores in scored]
    lines["  step 1"] = [scores["sensed_by_horizon"][0] for scores in scored]
    lines["unsensed"] = [scores["unsensed"] for scores in scored]
    for step in range(len(result["by_horizon"])):
        lines[f"step {step + 1}"] = [*(s["by_horizon"][step] for s in scored[:-1]), {"mae": None}]
    for label, (ours, *others) in lines.items():
        cells = [_cell(ours[metric]) for metric in _METRICS]
        print(f"{label:10}" + "".join(cells) + "".join(f"  {_cell(s['mae'])}" for s in others))
    if better := better_baselines(result):
        print(f"\nOn these rows the model does no better than {' or '.join(better)}.")


def _cell(value: float | None) -> str:
    if value is None:
        return f"{'-':>9}"
    return f"{value:9.2f}" if 1 <= value < 1e5 else f"{value:9.3g}"

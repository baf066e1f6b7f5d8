"""Estimate the error that each sensor budget would give, and where its sensors go."""

import argparse
import json
import textwrap
from itertools import pairwise
from typing import Any

from vipfast import VipfastError, plan, read
from vipfast.baked.subset import id_list
from vipfast.cli.options import (
    add_reading_options,
    add_training_options,
    reading_keywords,
    training_keywords,
)
from vipfast.files import existing_file
from vipfast.host.cores import sleep_while_waiting

_LISTED_SENSORS = 40
_WRAPPER = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+")
    about = "counts or percentages; money with --costs"
    add("--budgets", type=id_list, default=["5%", "10%", "25%"], help=about)
    add("--costs", metavar="FILE", help="a table of ids and what a sensor costs there")
    add("--train", action="store_true", help="train the real model for each budget (slow)")
    add("--json", action="store_true")
    add_training_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    sleep_while_waiting()
    data = read(arguments.data, **reading_keywords(arguments))
    keywords = training_keywords(arguments)
    result = plan(data, arguments.budgets, costs=arguments.costs, train=arguments.train, **keywords)
    if arguments.json:
        print(json.dumps(result, indent=2))
        return
    title = "Validation MAE" if arguments.train else "MAE on held-out weeks, with drift"
    print(f"{title}, by {result['method']}\n")
    rows, priced = result["budgets"], arguments.costs is not None
    cost = f"{'cost':>14}" if priced else ""
    print(f"{'budget':>12}{'sensors':>9}{cost}{'chosen':>10}{'random':>10}")
    for row in rows:
        cost = f"{row['cost']:14,.2f}" if priced else ""
        by_chance = "" if row["random_mae"] is None else f"{row['random_mae']:10.4g}"
        print(f"{row['budget']:>12}{row['count']:9}{cost}{row['mae']:10.4g}{by_chance}")
    print("\nSensors, most useful first:")
    for smaller, row in pairwise(rows[:-1]):
        nested = smaller["count"] and row["sensors"][: smaller["count"]] == smaller["sensors"]
        added = row["sensors"][smaller["count"] if nested else 0 :]
        unlisted = len(added) - _LISTED_SENSORS
        more = f", and {unlisted} more (see --json)" if unlisted > 0 else ""
        listed = ", ".join(added[:_LISTED_SENSORS]) or "none"
        text = f"{row['budget']}: {'those, then ' if nested else ''}{listed}{more}"
        print(_WRAPPER.fill(text))
    print(
        "\nTo train on one: add --json > plan.json, then `vipfast fit --plan plan.json "
        "--sensors BUDGET`."
    )


def planned_sensors(path: str, budget: str) -> list[str]:
    """The sensors of one budget of a saved plan."""
    try:
        rows: list[dict[str, Any]] = json.loads(existing_file(path).read_bytes())["budgets"]
        by_budget = {row["budget"]: list(row["sensors"]) for row in rows}
    except (OSError, ValueError, KeyError, TypeError):
        raise VipfastError(f"{path} is not the output of `vipfast plan --json`") from None
    if budget not in by_budget:
        raise VipfastError(
            f"{path} has no budget {budget}; give --sensors one of {', '.join(map(str, by_budget))}"
        )
    return by_budget[budget]

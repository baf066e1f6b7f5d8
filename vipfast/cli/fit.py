"""Choose the sensors and train a model."""

import argparse
import os
import sys
from pathlib import Path

from vipfast import fit, read
from vipfast.cli.inspect import describe_model, print_description
from vipfast.cli.options import (
    add_reading_options,
    add_training_options,
    check_output,
    reading_keywords,
    training_keywords,
)
from vipfast.cli.plan import planned_sensors
from vipfast.training.selection.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="the survey: CSV, xlsx, Parquet, npz or HDF5")
    add("--out", metavar="MODEL", required=True, help="the model file to write")
    add("--sensors", default="10%", help="a count or a percentage (default: 10%%)")
    add("--select", default="vip", choices=METHODS, help="how to choose the sensors")
    add(
        "--plan", metavar="FILE", help="take the sensors of the budget --sensors from `plan --json`"
    )
    add("--resume", action="store_true", help="continue from MODEL.checkpoint")
    add_training_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_output(
        arguments.out, [*arguments.data, arguments.graph, arguments.coords, arguments.plan]
    )
    data = read(arguments.data, **reading_keywords(arguments))
    print(f"read {data}", file=sys.stderr)
    checkpoint = Path(f"{arguments.out}.checkpoint")
    sensors = (
        planned_sensors(arguments.plan, arguments.sensors) if arguments.plan else arguments.sensors
    )
    keywords = {"select": arguments.select, "checkpoint": checkpoint, "resume": arguments.resume}
    model = fit(data, sensors, **keywords, **training_keywords(arguments))
    if int(os.environ.get("RANK", 0)) and "WORLD_SIZE" in os.environ:
        return  # under torchrun, the first rank writes
    model.save(arguments.out)
    checkpoint.unlink(missing_ok=True)
    print_description(describe_model(arguments.out, model._model))

"""Choose the sensors and train a model."""

import argparse
import sys
from pathlib import Path

from vipfast import VipfastError, load, read
from vipfast.baked.modelfile import save_model
from vipfast.cli.inspect import describe_model, print_description
from vipfast.cli.options import (
    add_reading_options,
    add_training_options,
    check_output,
    reading_keywords,
    training_keywords,
)
from vipfast.cli.plan import planned_sensors
from vipfast.installation import needing_full_install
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
    add("--sensors-of", metavar="MODEL", help="keep this model's sensors, to refresh it")
    add("--resume", action="store_true", help="continue from MODEL.checkpoint")
    add_training_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    with needing_full_install():
        from vipfast.training.fitting import FitArguments, advise_on_deployment, fit_model
        from vipfast.training.ranks import first_rank
        from vipfast.training.refresh import warn_of_other_options

    tables = arguments.graph, arguments.coords, arguments.plan, arguments.regions
    check_output(arguments.out, [*arguments.data, *tables])
    if arguments.sensors_of and arguments.plan:
        raise VipfastError("give --sensors-of or --plan, not both")
    refreshed = load(arguments.sensors_of)._model if arguments.sensors_of else None
    sensors = refreshed.sensor_ids if refreshed else arguments.sensors
    if arguments.plan:
        sensors = planned_sensors(arguments.plan, arguments.sensors)
    data = read(arguments.data, **reading_keywords(arguments))
    print(f"read {data}", file=sys.stderr)
    checkpoint = Path(f"{arguments.out}.checkpoint")
    asked = FitArguments(**training_keywords(arguments))
    if refreshed:
        warn_of_other_options(refreshed, data, asked)
    model = fit_model(data, sensors, arguments.select, asked, checkpoint, arguments.resume, True)
    if not first_rank():
        return
    save_model(model, arguments.out)
    checkpoint.unlink(missing_ok=True)
    print_description(describe_model(arguments.out, model))
    sys.stdout.flush()
    advise_on_deployment(asked.split)

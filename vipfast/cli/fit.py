"""Choose the sensors and train a model."""

import argparse
import sys

from vipfast import Forecaster, VipfastError, load, read
from vipfast.api import METHODS, advise_on_deployment
from vipfast.cli.inspect import describe_model, print_description
from vipfast.cli.options import (
    Noted,
    add_reading_options,
    add_training_options,
    check_output,
    reading_keywords,
    training_keywords,
)
from vipfast.cli.plan import planned_sensors
from vipfast.host.cores import sleep_while_waiting
from vipfast.host.devices import first_rank
from vipfast.jobs import fit_to_file, inherit_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="the survey: CSV, xlsx, Parquet, npz or HDF5")
    add("--out", metavar="MODEL", required=True, help="the model file to write")
    add("--sensors", action=Noted, default="10%", help="a count or a percentage (default: 10%%)")
    add("--select", default="vip", choices=METHODS, help="how to choose the sensors")
    add("--plan", metavar="FILE", help="take the budget --sensors from this `plan --json`")
    add("--sensors-of", metavar="MODEL", help="fit anew with its sensors and options")
    add("--resume", action="store_true", help="continue from MODEL.checkpoint")
    add_training_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    sleep_while_waiting()
    check_output(arguments.out, arguments, "model")
    sensors, keywords = _sensors(arguments), training_keywords(arguments)
    if isinstance(sensors, Forecaster):
        typed = {name: keywords[name] for name in (*arguments.typed, "settings")}
        data, inherited = inherit_from(sensors, arguments.data, reading_keywords(arguments), typed)
        sensors, keywords = sensors.sensors, keywords | inherited
    else:
        data = read(arguments.data, **reading_keywords(arguments))
    print(f"read {data}", file=sys.stderr)
    model = fit_to_file(data, sensors, arguments.select, keywords, arguments.out, arguments.resume)
    if first_rank():
        print_description(describe_model(arguments.out, model))
        advise_on_deployment(keywords["split"])


def _sensors(arguments: argparse.Namespace) -> str | list[str] | Forecaster:
    if arguments.sensors_of and arguments.plan:
        raise VipfastError("give --sensors-of or --plan, not both")
    if arguments.sensors_of and "sensors" in arguments.typed:
        raise VipfastError("give --sensors-of or --sensors, not both: that model sets the number")
    if arguments.sensors_of:
        print(
            "--sensors-of fits a new model to a new survey. To learn from the sensors' later "
            "readings and from new counts, use `vipfast update`.",
            file=sys.stderr,
        )
        return load(arguments.sensors_of)
    if arguments.plan:
        return planned_sensors(arguments.plan, arguments.sensors)
    return str(arguments.sensors)

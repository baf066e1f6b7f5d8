"""Forecast every location from the latest rows of the data."""

import argparse

from vipfast.cli.options import (
    add_locations_option,
    add_model_options,
    check_output,
    listed_locations,
    load_forecaster,
    model_data,
)
from vipfast.files import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--out", metavar="FILE", help="CSV or Parquet (default: standard output)")
    parser.add_argument("--level", type=float, help="add an interval, such as 90, in a long table")
    add_locations_option(parser)


def run(arguments: argparse.Namespace) -> None:
    from vipfast.data.output import flat_table, frame_csv

    kind = arguments.out and check_output(arguments.out, arguments, "CSV", "Parquet")
    model = load_forecaster(arguments)
    data = model_data(arguments, model, model.sensors, is_live=True)
    if arguments.locations is not None:
        model = model.subset(listed_locations(arguments.locations, model.locations))
    forecast = model.predict(data, arguments.level)
    if not arguments.out:
        print(frame_csv(forecast).decode(), end="")
    elif kind == "Parquet":
        write_atomically(arguments.out, flat_table(forecast).to_parquet())
    else:
        write_atomically(arguments.out, frame_csv(forecast))

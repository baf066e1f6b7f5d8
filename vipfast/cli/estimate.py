"""Say what every location read over a past period, or its totals."""

import argparse

from vipfast.api import load
from vipfast.cli.options import add_health_option, add_reading_options, check_output, model_data
from vipfast.jobs import estimate_in_pieces


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("data", metavar="DATA", nargs="+", help="the sensors' record, and any other counts")
    add("--out", metavar="FILE", help="CSV or Parquet (default: standard output)")
    add("--level", type=float, help="add an interval, such as 90, in a long table")
    add(
        "--totals",
        choices=("day", "week", "month", "year", "all"),
        help="add up each whole such period, or all rows",
    )
    add("--per-day", action="store_true", help="divide each total by its days, as for an AADT")
    add_health_option(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from vipfast.data.output import csv_pieces, write_pieces

    if arguments.out:
        check_output(arguments.out, arguments, "CSV", "Parquet")
    model = load(arguments.model, device="cpu", check_health=arguments.check_health)
    data = model_data(arguments, model, model._model.place_ids)
    pieces = estimate_in_pieces(model, data, arguments.level, arguments.totals, arguments.per_day)
    if arguments.out:
        write_pieces(arguments.out, pieces)
    else:
        for text in csv_pieces(pieces):
            print(text.decode(), end="")

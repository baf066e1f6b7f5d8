"""Write one HTML page that shows where the sensors are and how far to trust the forecasts."""

import argparse

from vipfast.cli.options import add_model_options, check_output, load_forecaster, model_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--out", metavar="FILE.html", required=True)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, arguments, "HTML")
    model = load_forecaster(arguments)
    model.report(model_data(arguments, model, model._model.place_ids), arguments.out)
    print(f"wrote {arguments.out}")

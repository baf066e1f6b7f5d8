"""Forecast every location from the latest rows of the data."""

import argparse

import pandas as pd

from vipfast.cli.model_data import read_for_model
from vipfast.cli.options import add_model_options, check_output, load_forecaster, reading_keywords
from vipfast.data.tables import PARQUET_SUFFIXES, escape_cell
from vipfast.files import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--out", metavar="FILE", help="CSV or Parquet (default: standard output)")


def run(arguments: argparse.Namespace) -> None:
    if arguments.out:
        check_output(arguments.out, [arguments.model, *arguments.data])
    model = load_forecaster(arguments)
    data = read_for_model(arguments.data, reading_keywords(arguments), model._model, model.sensors)
    forecast = model.predict(data)
    if not arguments.out:
        print(to_csv(forecast), end="")
    elif arguments.out.lower().endswith(PARQUET_SUFFIXES):
        write_atomically(arguments.out, forecast.to_parquet())
    else:
        write_atomically(arguments.out, to_csv(forecast).encode())


def to_csv(frame: pd.DataFrame) -> str:
    return str(frame.rename(columns=escape_cell).to_csv(index_label="time"))

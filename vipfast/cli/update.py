"""Learn from the sensors' record since the survey, and from any new counts."""

import argparse

from vipfast.api import load
from vipfast.cli.options import add_health_option, add_reading_options, check_output, model_data
from vipfast.host.cores import sleep_while_waiting
from vipfast.jobs import Deployed, update_to_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("data", metavar="DATA", nargs="+", help="the survey, and all readings since")
    add("--out", metavar="MODEL", required=True, help="the file to write; it may be the same")
    add("--resume", action="store_true", help="not needed: an update resumes by itself")
    add("--device", default="cpu", help="if it trains again: cpu, cuda or cuda:N")
    add_health_option(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    sleep_while_waiting()
    check_output(arguments.out, arguments, "model")
    deployed = Deployed(arguments.out, arguments.model)  # first: another may arrive at any time
    model = load(arguments.model, device="cpu", check_health=arguments.check_health)
    data = model_data(arguments, model, model._model.place_ids)
    if account := update_to_file(model, data, deployed, arguments.device):
        print(account)

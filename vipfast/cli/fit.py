"""Choose the sensors and train a model."""

import argparse
import os
import sys
from pathlib import Path

from vipfast import fit, read
from vipfast.cli.inspect import describe_model, print_description
from vipfast.cli.options import (
    add_constraints,
    add_reading_options,
    check_output,
    key_value,
    numbers,
    reading_keywords,
)
from vipfast.training.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="the survey: CSV, xlsx, Parquet, npz or HDF5")
    add("--out", metavar="MODEL", required=True, help="the model file to write")
    add("--sensors", default="10%", help="a count or a percentage (default: 10%%)")
    add("--preset", default="compact", choices=("compact", "paper"))
    add("--split", type=numbers, default=[0.6, 0.2, 0.2], help="default: 0.6,0.2,0.2")
    add("--history", type=int, default=12, help="steps in (default: 12)")
    add("--horizon", type=int, default=12, help="steps out (default: 12)")
    add("--select", default="vip", choices=METHODS, help="how to choose the sensors")
    add_constraints(parser)
    add("--seed", type=int, default=0)
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add(
        "--set",
        metavar="KEY=VALUE",
        type=key_value,
        action="append",
        default=[],
        help="override a setting of the preset, such as final_epochs=5",
    )
    add("--resume", action="store_true", help="continue from MODEL.checkpoint")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, [*arguments.data, arguments.graph, arguments.coords])
    data = read(arguments.data, **reading_keywords(arguments))
    print(f"read {data}", file=sys.stderr)
    checkpoint = Path(f"{arguments.out}.checkpoint")
    model = fit(
        data,
        arguments.sensors,
        arguments.preset,
        arguments.seed,
        split=arguments.split,
        history=arguments.history,
        horizon=arguments.horizon,
        select=arguments.select,
        keep=arguments.keep,
        exclude=arguments.exclude,
        device=arguments.device,
        settings=dict(arguments.set),
        checkpoint=checkpoint,
        resume=arguments.resume,
    )
    if int(os.environ.get("RANK", 0)) and "WORLD_SIZE" in os.environ:
        return  # under torchrun, the first rank writes
    model.save(arguments.out)
    checkpoint.unlink(missing_ok=True)
    print_description(describe_model(arguments.out, model._model))

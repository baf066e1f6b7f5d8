"""Serve a model over HTTP: the Open Inference Protocol, and POST /forecast for tables."""

import argparse
from functools import partial
from pathlib import Path

from vipfast.backends.base import needing
from vipfast.baked.contract import check_served_name
from vipfast.cli.options import add_backend_options, load_forecaster
from vipfast.errors import VipfastError
from vipfast.files import existing_file
from vipfast.serve.limits import Limits
from vipfast.serve.token import Token

_PORTS = range(1 << 16)
_LIMITS = {
    "--max-body": ("body_mib", "MIB", "of a request"),
    "--max-batch": ("batch", "WINDOWS", "in a request"),
    "--max-answer": ("answer_mib", "MIB", "of an answer"),
    "--max-queue": ("queue", "REQUESTS", "in flight"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="it is loaded again whenever it changes")
    add("--name", help="its name under /v2/models (default: the file's)")
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    add("--port", type=int, default=8000, help="default: 8000; 0 takes a free one")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--token-file", metavar="FILE", help="holds the bearer token that requests must send")
    either("--no-token", action="store_true", help="answer anyone, also beyond loopback")
    add("--access-log", action="store_true", help="print a line of JSON for each request")
    add_backend_options(parser)
    add = parser.add_argument_group("limits").add_argument
    for flag, (field, unit, meaning) in _LIMITS.items():
        default = getattr(Limits, field)
        about = f"{meaning} (default: {default})"
        add(flag, dest=field, metavar=unit, type=_count, default=default, help=about)


def run(arguments: argparse.Namespace) -> None:
    path = existing_file(arguments.model)
    name = arguments.name or path.stem
    check_served_name(name)
    if arguments.port not in _PORTS:
        raise VipfastError(f"--port must be from 0 to {_PORTS[-1]}, not {arguments.port}")
    token = None if arguments.token_file is None else Token(Path(arguments.token_file))
    limits = Limits(**{field: getattr(arguments, field) for field, _, _ in _LIMITS.values()})
    with needing("the server's packages", "vipfast with its serve extra: pip install '.[serve]'"):
        from vipfast.serve.server import check_exposure, resolve, serve
    address = resolve(arguments.host, arguments.port)
    if token is None and not arguments.no_token:
        check_exposure(address.host)
    serve(
        path,
        partial(load_forecaster, arguments),
        name,
        address,
        token,
        limits,
        arguments.access_log,
    )


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)

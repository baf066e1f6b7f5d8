"""The `vipfast` command: thin wrappers over the Python API.

Every command's module is imported for its flags, also in a lean install. So each imports what needs
more than NumPy inside its functions.
"""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, TextIO

from vipfast import VipfastError, VipfastWarning, __version__
from vipfast.cli import (
    demo,
    doctor,
    estimate,
    evaluate,
    export,
    fit,
    inspect,
    plan,
    predict,
    report,
    serve,
    update,
)
from vipfast.errors import printable
from vipfast.host.installation import needing_full_install

_COMMANDS = (
    *(demo, plan, fit, evaluate, predict, report, serve),
    *(update, estimate, export, inspect, doctor),
)
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def _parser() -> argparse.ArgumentParser:
    about = "Choose a few sensors and forecast every location from them."
    parser = argparse.ArgumentParser(prog="vipfast", description=about)
    parser.add_argument("--version", action="version", version=f"vipfast {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        # No abbreviations: a later flag could make one ambiguous and break a script.
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        # Before Python 3.12, argparse takes the -10,50 of --bounds for a flag.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _Results:
    """Standard output, without terminal escapes, and with an error that names it."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        if self.stream is None:
            raise VipfastError("cannot write to standard output: it is closed")
        try:
            self.stream.write(printable(text))
            self.stream.flush()
        except UnicodeEncodeError as error:
            raise VipfastError(
                f"cannot write to standard output: {error}; set PYTHONUTF8=1"
            ) from None
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())  # for the flush at exit
            if isinstance(error, BrokenPipeError):
                raise
            raise VipfastError(f"cannot write to standard output: {error.strerror}") from None
        return len(text)

    def flush(self) -> None:
        """Each write has done so."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # our commands contact no one
    try:
        with redirect_stdout(_Results(sys.stdout)), warnings.catch_warnings():
            warnings.simplefilter("always", VipfastWarning)
            warnings.showwarning = _show_warning
            arguments = _parser().parse_args(argv)
            with needing_full_install():
                return arguments.run(arguments) or 0
    except VipfastError as error:
        print(f"error: {error}", file=sys.stderr)
    except MemoryError:
        print("error: out of memory; use fewer rows or locations", file=sys.stderr)
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    return 1

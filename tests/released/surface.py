"""Everything that a user's program may rely on, as one line of text for each fact."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from unittest import mock

import onnx
from helpers import QUICK

import accuracy
import scalability
import vipfast
from vipfast.cli import main
from vipfast.training.settings import Settings


def call_facts(name, function):
    """A new optional argument adds a fact. Any other change to a signature removes one."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name}() requires {[p.name for p in parameters if p.default is p.empty]}"
    for position, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name}() takes {parameter.name}{default}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}() takes {parameter.name} at position {position}"


def class_facts(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-1])
    if issubclass(kind, BaseException):
        return
    yield from call_facts(name, kind)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*fields, *(m for m in dir(kind) if not m.startswith("_"))}:
        if inspect.isfunction(method := getattr(kind, member, None)):
            yield from call_facts(f"{name}.{member}", method)
        else:
            yield f"{name}.{member} is an attribute"


def python_facts():
    yield f"vipfast.__version__ is a {type(vipfast.__version__).__name__}"
    for name in vipfast.__all__:
        yield f"vipfast.__all__ has {name}"
        member = getattr(vipfast, name)
        yield from (class_facts if inspect.isclass(member) else call_facts)(name, member)


def parser_of(program):
    """The parser that `program` builds, caught just before it parses."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        program()
    return parse.call_args.args[0]


def flag_facts(command, parser):
    required = [
        "/".join(action.option_strings) or f"{action.metavar or action.dest}{action.nargs or ''}"
        for action in parser._actions
        if action.required
    ]
    yield f"{command} requires {required}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from flag_facts(f"{command} {name}", subparser)
        for flag in set(action.option_strings) - {"-h", "--help"}:
            takes = {0: "no value", None: "a value"}.get(action.nargs, "values")
            repeats = ", repeats" * isinstance(action, argparse._AppendAction)
            yield f"{command} {flag} takes {takes}{repeats}, default {action.default}"
            yield from (f"{command} {flag} accepts {choice}" for choice in action.choices or ())


def key_facts(prefix, value):
    if isinstance(value, list):
        for item in value:
            yield from key_facts(f"{prefix}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from key_facts(f"{prefix}.{key}", item)


def printed_by(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(argument) for argument in arguments]) == 0
    return printed.getvalue()


def output_facts(survey, folder):
    wide, long, model, export = (folder / n for n in ("wide.csv", "long.csv", "m.vip", "m.onnx"))
    frame = survey.to_frame().rename_axis("time")
    frame.to_csv(wide)
    frame.melt(var_name="id", ignore_index=False).to_csv(long)
    printed_by("fit", wide, "--out", model, *(f"--set={k}={v}" for k, v in QUICK.items()))
    printed_by("export", model, "--out", export)
    for label, arguments in {
        "inspect MODEL": ("inspect", model),
        "inspect WIDE": ("inspect", wide),
        "inspect LONG": ("inspect", long),
        "evaluate": ("evaluate", model, wide),
        "plan": ("plan", wide),
    }.items():
        result = json.loads(printed_by(*arguments, "--json"))
        yield from key_facts(f"vipfast {label} --json prints ", result)
    header = printed_by("predict", model, wide, "--level", 90).partition("\n")[0]
    yield f"vipfast predict --level prints {header}"
    proto = onnx.load(export)
    yield f"an export takes {[tensor.name for tensor in proto.graph.input]}"
    yield from (f"an export gives {tensor.name}" for tensor in proto.graph.output)
    yield from (f"an export's metadata has {entry.key}" for entry in proto.metadata_props)


def surface(survey, folder):
    return {
        *python_facts(),
        *flag_facts("vipfast", parser_of(main)),
        *flag_facts("bench/scalability.py", parser_of(scalability.parse_arguments)),
        *flag_facts("bench/accuracy.py", parser_of(accuracy.parse_arguments)),
        *(f"--set takes {field.name}" for field in dataclasses.fields(Settings)),
        *output_facts(survey, folder),
    }

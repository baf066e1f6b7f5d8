"""Show a model's sensors and settings, or what was read from data files."""

import argparse
import json
import re
import textwrap
import warnings
from calendar import day_name
from collections import defaultdict
from typing import Any

import numpy as np

from vipfast import Readings, VipfastError, VipfastWarning, load, read
from vipfast.baked.calendar import Calendar, describe_step, wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import is_export, load_model
from vipfast.baked.reading import WIDE
from vipfast.baked.tensorfile import is_tensor_file
from vipfast.baked.typed_json import to_json
from vipfast.cli.options import add_reading_options, check_output, reading_keywords
from vipfast.errors import some
from vipfast.files import write_atomically

_JSON_ONLY = ("ids", "stages", "wild_cells", "faults")
_LABEL_WIDTH = 20
_LISTED_LOCATIONS = 200
_WRAPPER = textwrap.TextWrapper(80, break_on_hyphens=False, break_long_words=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="models, or one set of data files")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--sensors-out", metavar="FILE", help="a model's, as .csv or .geojson")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    endings = ".vip", ".onnx"
    paths = [path for path in arguments.files if path.endswith(endings) or _is_model(path)]
    models = [(path, load(path)._model if is_export(path) else load_model(path)) for path in paths]
    if arguments.sensors_out:
        _write_sensors([model for _, model in models], arguments.sensors_out, arguments)
    descriptions = [describe_model(path, model) for path, model in models]
    if tables := [path for path in arguments.files if path not in paths]:
        with warnings.catch_warnings():
            if not arguments.json:  # the description lists them
                warnings.simplefilter("ignore", VipfastWarning)
            descriptions.append(describe_data(tables, read(tables, **reading_keywords(arguments))))
    if arguments.json:
        print(json.dumps(descriptions if len(descriptions) > 1 else descriptions[0], indent=2))
    else:
        for description in descriptions:
            print_description(description)


def _is_model(path: str) -> bool:
    return is_tensor_file(path) or is_export(path)


def _write_sensors(models: list[BakedModel], path: str, arguments: argparse.Namespace) -> None:
    from vipfast.report.sensor_files import sensors_csv, sensors_geojson

    if len(models) != 1:
        raise VipfastError("--sensors-out takes exactly one model")
    kind = check_output(path, arguments, "CSV", "GeoJSON")
    as_text = sensors_csv if kind == "CSV" else sensors_geojson
    write_atomically(path, as_text(models[0]).encode())


def describe_model(path: str, model: BakedModel) -> dict[str, Any]:
    config, training = model.config, model.training
    return {
        "model": path,
        "fingerprint": model.fingerprint,
        "format_version": model.stored_format,
        "preset": training.preset,
        "random_weights": training.random_weights,
        "locations": config.locations,
        "subset_of": training.whole_locations,
        "sensor_count": config.sensors,
        "sensors": model.sensor_ids,
        "step": describe_step(config.step_seconds),
        "history": config.history,
        "horizon": config.horizon,
        "missing": list(config.missing_codes),
        "timezone": model.reading.timezone,
        "attention_columns": {"kept": config.key_width, "of": config.width},
        "never_negative": config.bounds[0] >= 0,
        "bounds": {"lowest": config.lowest, "highest": config.highest},
        "holidays": training.holiday_years
        and {
            "region": training.holiday_region,
            "dates": len(config.holidays),
            **dict(zip(("from", "until"), training.holiday_years, strict=True)),
        },
        "weekend": config.weekend and [day_name[day] for day in config.weekend],
        "validation_mae": training.validation_mae,
        "best_epoch": training.best_epoch,
        "train_until": training.train_until,
        "validation_until": training.validation_until,
        "seed": training.seed,
        "select": training.select,
        "settings": training.settings,
        "stages": list(map(to_json, training.stages)) or None,
        "ids": model.ids,
    }


def describe_data(paths: list[str], data: Readings) -> dict[str, Any]:
    from vipfast.health.faults import describe_faults
    from vipfast.health.survey import survey_faults

    counts = (~np.isnan(data.values)).sum(axis=0)
    readings, clock = int(counts.sum()), (wall_seconds(data.times), Calendar(data.step_seconds))
    found = sorted(survey_faults(data.values.copy(), *clock), key=lambda fault: fault.start)
    wild = [fault for fault in found if fault.kind == "impossible"]
    faults = [fault for fault in found if fault.kind != "impossible"]
    cells = sorted((row, f.column) for f in wild for row in np.arange(f.stop)[f.cells[0]].tolist())
    return {
        "data": paths,
        **data.notes.understood,
        "rows": len(data.times),
        "locations": len(data.ids),
        "first": data.times[0].isoformat(),
        "last": data.times[-1].isoformat(),
        "step": describe_step(data.step_seconds),
        "timezone": data.options.timezone,
        "readings": readings,
        "missing_percent": 100 * (1 - readings / data.values.size),
        "empty_locations": int((counts == 0).sum()),
        "min": float(np.nanmin(data.values)) if readings else None,
        "max": float(np.nanmax(data.values)) if readings else None,
        "sum": float(np.nansum(data.values, dtype=np.float64)),
        "graph_edges": None if data.graph is None else data.graph.nnz // 2,
        "with_coords": None if data.coords is None else int(np.isfinite(data.coords[:, 0]).sum()),
        "columns": _columns(data),
        "repairs": data.notes.repairs,
        "wild": describe_faults(wild, data.ids, data.times) or None,
        "wild_cells": [
            {
                "time": data.times[row].isoformat(),
                "id": data.ids[column],
                "value": float(data.values[row, column]),
            }
            for row, column in cells
        ],
        "health": describe_faults(faults, data.ids, data.times) or None,
        "faults": [fault.as_json(data.ids, data.times) for fault in faults],
        "ids": data.ids,
        "coverage": _coverage(data),
    }


def _columns(data: Readings) -> list[dict[str, str]]:
    is_wide = data.options.schema is not None and data.options.schema.layout == WIDE
    plain = dict.fromkeys(
        data.ids if is_wide else (), ("reading", "it holds numbers, and nothing marks it out")
    )
    roles = data.notes.roles | {k: v for k, v in plain.items() if k not in data.notes.roles}
    return [{"name": name, "role": role, "why": why} for name, (role, why) in roles.items()]


def _column_texts(columns: list[dict[str, str]]) -> list[str]:
    alike = defaultdict(list)
    for column in columns:
        alike[column["role"], column["why"]].append(column["name"])
    return [f"{role}: {some(names)} ({why})" for (role, why), names in alike.items()]


def _coverage(data: Readings) -> list[dict[str, Any]]:
    """How much of the survey each location has, and when."""
    present, rows = ~np.isnan(data.values), len(data.times)
    counts, first, last = present.sum(0), present.argmax(0), rows - 1 - present[::-1].argmax(0)
    times = {row: data.times[row].isoformat() for row in {*first.tolist(), *last.tolist()}}
    locations = zip(data.ids, counts.tolist(), first.tolist(), last.tolist(), strict=True)
    return [
        {
            "id": name,
            "readings": count,
            "percent": 100 * count / rows,
            "first": times[start] if count else None,
            "last": times[end] if count else None,
        }
        for name, count, start, end in locations
    ]


def _coverage_lines(coverage: list[dict[str, Any]]) -> list[str]:
    """The emptiest first."""
    if all(entry["percent"] == 100 for entry in coverage):
        return ["100% at every location"]
    listed = sorted(coverage, key=lambda entry: entry["readings"])[:_LISTED_LOCATIONS]
    lines = []
    for entry in listed:
        span = f"{entry['first'][:10]} to {entry['last'][:10]}" if entry["first"] else "never"
        lines.append(f"{entry['percent']:5.1f}%  {span:24}  {_text(entry['id'])}")
    more = len(coverage) - len(listed)
    return [*lines, f"and {more} more; see --json"] if more else lines


def print_description(description: dict[str, Any]) -> None:
    for key, value in description.items():
        if key not in _JSON_ONLY and value not in (None, []):
            if key == "coverage":
                lines = _coverage_lines(value)
            else:
                listed = _column_texts(value) if key == "columns" else value
                texts = listed if key in ("repairs", "columns") else [_text(value)]
                lines = [line for text in texts for line in _WRAPPER.wrap(text)]
            label = key.replace("_", " ").ljust(_LABEL_WIDTH)
            print(label + f"\n{'':{_LABEL_WIDTH}}".join(lines))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key}={_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{round(value, 4):.12g}" if isinstance(value, float) else re.sub(r"\s", " ", str(value))

"""What a served model promises its clients: its tensors, and what their axes and values mean."""

import json
import re
from typing import Any

import numpy as np

from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.baked.reading import ReadingRecord
from vipfast.errors import VipfastError, some


def signature(config: Config) -> list[tuple[str, np.dtype[Any], tuple[int, ...]]]:
    """The two inputs and the output, with their shapes after the batch axis."""
    return [
        ("values", np.dtype(np.float32), (config.history, config.sensors)),
        ("last", np.dtype(np.int64), ()),
        ("forecast", np.dtype(np.float32), (config.horizon, config.locations)),
    ]


def contract(model: BakedModel) -> dict[str, Any]:
    config = model.config
    return {
        "sensors": model.sensor_ids,
        "locations": model.ids,
        "history": config.history,
        "horizon": config.horizon,
        "step_seconds": config.step_seconds,
        "missing": config.missing_codes,
        "timezone": model.reading.timezone,
    }


def as_json_texts(entries: dict[str, Any]) -> dict[str, str]:
    """For formats whose metadata holds only text."""
    return {key: json.dumps(value, separators=(",", ":")) for key, value in entries.items()}


def breach(old: BakedModel, new: BakedModel) -> str | None:
    """How `new` would break or mislead the clients of `old`, if it would."""
    promised = contract(old)
    for key, value in contract(new).items():
        if value == (before := promised[key]):
            continue
        if key not in ("sensors", "locations"):
            return f"its {key} is {value!r}, not {before!r}"
        if len(value) != len(before):
            return f"it has {len(value)} {key}, not {len(before)}"
        if added := sorted(set(value) - set(before)):
            return f"it has other {key}: {some(added)}"
        return f"it has its {key} in another order"
    return other_quantity(old.reading, new.reading)


def other_quantity(old: ReadingRecord, new: ReadingRecord) -> str | None:
    """How `new` read something else at the same places, such as speeds in place of flows.

    A wide table names no quantity, so it is taken to agree with any.
    """
    if old.value and new.value and old.value.casefold() != new.value.casefold():
        return f"it was fitted on --value {new.value!r}, not {old.value!r}"
    if (new.channel or 0) != (old.channel or 0):
        return f"it was fitted on --channel {new.channel or 0}, not {old.channel or 0}"
    for column in old.where.keys() & new.where.keys():
        before, now = old.where[column], new.where[column]
        if set(np.atleast_1d(before)) != set(np.atleast_1d(now)):
            return f"it was fitted where {column} is {now!r}, not {before!r}"
    return None


def check_served_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", name):
        raise VipfastError(
            f"{name!r} cannot name a served model; give --name letters, digits, '_', '.' and '-'"
        )

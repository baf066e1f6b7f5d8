"""Reading a request's JSON within bounds, and writing an answer's."""

import json
from typing import Any

import numpy as np
import orjson

from vipfast.serve.limits import JSON_DEPTH, Refusal

_PIECE = 1 << 18
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[[*b"[{"]], _DEPTH_CHANGE[[*b"]}"]] = 1, -1


def parse_json(text: bytes, most_lists: int, most_values: int, too_large: Refusal) -> Any:
    """By the standard library, which takes the NaN that tritonclient writes. Objects count as
    lists."""
    try:
        if not (encoding := json.detect_encoding(text)).startswith("utf-8"):
            text = text.decode(encoding).encode()
        if not _is_within(text, most_lists, most_values):
            raise too_large
        return json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise Refusal(400, f"the body is not valid JSON: {error}") from None


def _is_within(text: bytes, most_lists: int, most_values: int) -> bool:
    """By its brackets and commas, since parsing takes up to sixty times the text's size."""
    depth = lists = values = quotes = 0
    escape = b""
    for start in range(0, len(text), _PIECE):
        piece = (escape + text[start : start + _PIECE]).replace(b"\\\\", b"")
        escape = b"\\" * piece.endswith(b"\\")
        marks = np.frombuffer(piece.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
        is_quote = marks == ord('"')
        is_outside = np.logical_xor.accumulate(is_quote) == bool(quotes % 2)
        is_comma = marks == ord(",")
        changes = _DEPTH_CHANGE.take(marks[is_outside & ~(is_comma | is_quote)])
        if depth + changes.cumsum(dtype=np.int32).max(initial=0) > JSON_DEPTH:
            raise ValueError(f"it is nested more than {JSON_DEPTH} deep")
        depth, quotes = depth + int(changes.sum()), quotes + int(np.count_nonzero(is_quote))
        lists += int(np.count_nonzero(changes > 0))
        values += int(np.count_nonzero(is_outside & is_comma))
        if lists > most_lists or values > most_values:
            return False
    return True


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return entries


def to_json(content: Any) -> bytes:
    try:
        return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:  # half of a surrogate pair, which only escapes can hold
        return json.dumps(content, default=lambda array: array.tolist()).encode()

"""Dataclasses to and from JSON, with every value checked against its field's type."""

from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from functools import cache, partial
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

Record = TypeVar("Record")
Reader = Callable[[Any], Any]


def to_json(record: Any) -> dict[str, Any]:
    """Without the fields that are None."""
    return asdict(record, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None})


def from_json(kind: type[Record], entries: Any) -> Record:
    """Raises TypeError, naming the field. Entries that `kind` does not have are passed over."""
    values = {}
    for name, field_type in get_type_hints(kind).items():
        if name in _checked((dict,), entries):
            try:
                values[name] = _reader(field_type)(entries[name])
            except TypeError as error:
                raise TypeError(f"{name}: {error}") from None
    return kind(**values)


@cache
def _reader(kind: Any) -> Reader:
    """Built once for each type, since a list may have an entry for each of 100,000 sensors."""
    if is_dataclass(kind) and isinstance(kind, type):
        return partial(from_json, kind)
    container, parts = get_origin(kind), get_args(kind)
    if container is None:
        return partial(_checked, (float, int) if kind is float else (kind,))
    readers = [_reader(part) for part in parts if part is not ...]
    if container is UnionType:
        return partial(_first_that_fits, readers, NoneType in parts)
    if container is dict:
        return lambda table: {k: readers[1](v) for k, v in _checked((dict,), table).items()}
    if len(readers) == 1:
        return lambda items: container(map(readers[0], _checked((list, tuple), items)))
    return lambda items: tuple(read(item) for read, item in zip(readers, items, strict=True))


def _checked(allowed: tuple[type, ...], value: Any) -> Any:
    if type(value) not in allowed:
        raise TypeError(f"expected {allowed[0].__name__}, not {type(value).__name__}")
    return value


def _first_that_fits(readers: list[Reader], optional: bool, value: Any) -> Any:
    if value is None and optional:
        return None
    errors = []
    for read in readers:
        try:
            return read(value)
        except TypeError as error:
            errors.append(error)
    raise errors[0]

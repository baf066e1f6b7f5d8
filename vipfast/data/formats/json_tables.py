"""JSON and GeoJSON, as columns of cells."""

import json
from itertools import chain
from typing import Any

from vipfast.data.limits import check_size
from vipfast.errors import VipfastError

_CELL_TYPES = {str, int, float, type(None)}


def parse_json(content: bytes) -> Any:
    """Parse one document, or one to a line. Rows may lie under a key, as a service answers."""
    try:
        table = json.loads(content)
    except ValueError:
        table = [json.loads(line) for line in content.splitlines() if line.strip()]
    lists = _lists_of_rows(table)
    table = next(iter(lists.values())) if len(lists) == 1 else table
    table = next((lists[key] for key in ("records", "features") if key in lists), table)
    return list(map(_flat, table)) if _are_rows(table) else table


def _lists_of_rows(table: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items() if isinstance(table, dict) else ():
        found |= {key: value} if _are_rows(value) else _lists_of_rows(value)
    return found


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    row = row["attributes"] if isinstance(row.get("attributes"), dict) else row
    if row.get("type") == "Feature":
        geometry = row.get("geometry") or {"type": "Point", "coordinates": []}
        if geometry["type"] != "Point":
            raise VipfastError(f"each location must be a Point, and not a {geometry['type']}")
        place = dict(zip(("longitude", "latitude"), geometry["coordinates"], strict=False))
        row = {key: row[key] for key in row.keys() & {"id"}} | (row.get("properties") or {}) | place
    return {k: cell if type(cell) in _CELL_TYPES else json.dumps(cell) for k, cell in row.items()}


def _are_rows(table: Any) -> bool:
    return isinstance(table, list) and bool(table) and all(isinstance(row, dict) for row in table)


def json_columns(table: Any, source: str) -> dict[str, list[Any]]:
    """Return the cells of a list of records, or of an object of columns, by column."""
    columns = _columns(table, source)
    for name, cells in columns.items():
        if not _CELL_TYPES.issuperset(map(type, cells)):
            raise VipfastError(f"each cell must be a number, text or null; one of {name!r} is not")
    return columns


def _columns(table: Any, source: str) -> dict[str, list[Any]]:
    if _are_rows(table):
        names = dict.fromkeys(chain.from_iterable(table))
        check_size(len(table), len(names), source, is_wide=False)
        return {name: [row.get(name) for row in table] for name in names}
    if isinstance(table, dict) and table and all(isinstance(c, list) for c in table.values()):
        if len(set(map(len, table.values()))) > 1:
            raise VipfastError("the columns are not all of one length")
        return table
    raise VipfastError(
        'the JSON must be a list of rows, such as [{"time": "2024-03-01 08:05", "id": "a", '
        '"value": 7}], or an object with a list for each column'
    )

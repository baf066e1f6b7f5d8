"""What users say of their locations beside the readings: lists of ids, costs and regions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.formats import small_table
from vipfast.data.read import is_listed
from vipfast.data.tables.cells import (
    MISSING_WORDS,
    cell_text,
    first_named,
    looks_like_number,
    parse_table,
    plain_name,
)
from vipfast.data.tables.roles import ID_NAME
from vipfast.errors import VipfastError, some, warn
from vipfast.files import PathLike

_REGION_NAMES = ("region", "district", "zone", "area", "group")
_LIMIT_NAMES = {
    "least": ("least", "min", "minimum", "at least", "min sensors"),
    "most": ("most", "max", "maximum", "at most", "max sensors"),
}
Entry = tuple[str, str, str, str]  # id, region, least and most, of which any may be blank


def positions_of(ids: list[str], names: Sequence[str], option: str) -> tuple[int, ...]:
    place = {name: position for position, name in enumerate(ids)}
    names = [name if name in place else cell_text(name) for name in names]  # as `read` trims them
    if unknown := [name for name in names if name not in place]:
        raise VipfastError(f"{option} names {some(unknown)}, which match no column of the data")
    return tuple(sorted({place[name] for name in names}))


def read_locations(path: PathLike, ids: list[str]) -> list[str]:
    """Read one row of ids, or a column. Only a name such as `id` is taken for a header, so that
    a misspelled first id is not lost."""
    known = set(ids)
    rows = [row for row in small_table(path, trim=False)[0] if any(row)]
    if len(rows) <= 1:
        return [cell for row in rows for cell in row if cell]
    columns = list(zip_longest(*rows, fillvalue=""))

    def is_header(cell: str) -> bool:
        return cell not in known and bool(ID_NAME.fullmatch(plain_name(cell).removesuffix("s")))

    def likelihood(column: tuple[str, ...]) -> tuple[int, bool]:
        return len(known.intersection(column)), is_header(column[0])

    best, *others = sorted(columns, key=likelihood, reverse=True)
    if others and likelihood(others[0]) == likelihood(best) and likelihood(best)[0]:
        raise VipfastError(f"several columns of {path} could hold the ids; name one of them 'id'")
    if best[0] not in known and not is_header(best[0]):
        raise VipfastError(
            f"{path} starts with {best[0]!r}, which is no location; if it is a header, name it 'id'"
        )
    return [cell for cell in best[is_header(best[0]) :] if cell]


def read_costs(source: Any, ids: list[str], needed: NDArray[np.int64]) -> NDArray[np.float64]:
    """Read a mapping, or a table of ids and costs. Only the `needed` locations must have one."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["id", "cost"])
    rows, usual_decimal = small_table(source)
    column = first_named(rows[0], ("cost", "price"))
    if column is None and len(rows[0]) != 2:
        raise VipfastError(
            f"the costs need a column of ids and one named 'cost', not {some(rows[0])}"
        )
    if column is not None or not looks_like_number(rows[0][1]):
        rows = rows[1:]
    column, known = 1 if column is None else column, set(ids)
    others = [c for c in range(len(rows[0]) if rows else 0) if c != column]
    id_column = max(others, key=lambda c: sum(row[c] in known for row in rows), default=0)
    cells = {cell_text(row[id_column]): row[column] for row in rows}
    if unknown := [name for name in cells if name not in known]:
        raise VipfastError(f"the costs name {some(unknown)}, which match no column of the data")
    costs = parse_table([[cells.get(name, "")] for name in ids], None, usual_decimal)[0][:, 0]
    if bad := [ids[i] for i in needed if not 0 <= costs[i] < math.inf]:
        raise VipfastError(
            f"no cost of 0 or more is given for {some(bad)}; give one, or exclude them"
        )
    return np.nan_to_num(costs, posinf=0)


@dataclass(frozen=True)
class Regions:
    """The last region holds the locations that are in none, and has no limits."""

    names: list[str]
    of: NDArray[np.intp]  # (n,) each location's region
    least: NDArray[np.int64]
    most: NDArray[np.int64]


def read_regions(source: Any, ids: list[str]) -> Regions:
    """Read a table with a row for each location, or {region: {"ids", "least", "most"}}."""
    entries = [] if source is None else _entries(source, set(ids))
    names = list(dict.fromkeys(region for _, region, _, _ in entries if region))
    number = {region: index for index, region in enumerate(names)}
    place = {name: index for index, name in enumerate(ids)}
    if unknown := [name for name, _, _, _ in entries if name and name not in place]:
        raise VipfastError(f"the regions name {some(unknown)}, which match no column of the data")
    of = np.full(len(ids), len(names))
    given: dict[tuple[str, str], int] = {}
    for name, region, *limits in entries:
        if name and region and of[place[name]] not in (len(names), number[region]):
            raise VipfastError(
                f"{name!r} is in the regions {names[of[place[name]]]!r} and {region!r}"
            )
        if name and region:
            of[place[name]] = number[region]
        for kind, text in zip(_LIMIT_NAMES, limits, strict=True):
            if text.lower() not in MISSING_WORDS:
                count = _count(text, kind, region)
                if given.setdefault((region, kind), count) != count:
                    raise VipfastError(f"the region {region!r} has more than one value for {kind}")
    if source is not None and not given:
        raise VipfastError("no region has a 'least' or a 'most' number of sensors")
    least = np.array([given.get((name, "least"), 0) for name in [*names, ""]])
    most = np.array([given.get((name, "most"), len(ids)) for name in [*names, ""]])
    return Regions(names, of, least, most)


def _count(text: str, kind: str, region: str) -> int:
    if not region:
        raise VipfastError(f"a row of the regions has a {kind} of {text}, and no region")
    if not (digits := text.removesuffix(".0")).isdecimal() or len(digits) > 9:
        raise VipfastError(f"the {kind} of {region!r} must be a number of sensors, not {text!r}")
    return int(digits)


def _entries(source: Any, ids: set[str]) -> list[Entry]:
    if isinstance(source, Mapping):
        return [entry for region, rule in source.items() for entry in _of_rule(str(region), rule)]
    header, *rows = small_table(source)[0]
    columns = [first_named(header, names) for names in (_REGION_NAMES, *_LIMIT_NAMES.values())]
    others = [column for column in range(len(header)) if column not in columns]
    if columns[0] is None or not others:
        raise VipfastError(
            f"the regions need the columns id and region, and least or most; not {some(header)}"
        )
    id_column = max(others, key=lambda column: sum(row[column] in ids for row in rows))
    if None in columns and (unused := [header[c] for c in others if c != id_column and header[c]]):
        warn(f"ignored the regions' columns {some(unused)}; the limits are named least and most")

    def entry(row: list[str]) -> Entry:
        region, least, most = ("" if column is None else row[column] for column in columns)
        return row[id_column], region, least, most

    return [entry(row) for row in rows]


def _of_rule(region: str, rule: Any) -> list[Entry]:
    has_ids = isinstance(rule, Mapping) and is_listed(rule.get("ids"))
    if not has_ids or set(rule) - {"ids", *_LIMIT_NAMES}:
        raise VipfastError(f'give the region {region!r} as {{"ids": [...], "least": 1, "most": 3}}')
    limits = ("", region, cell_text(rule.get("least")), cell_text(rule.get("most")))
    return [limits, *((cell_text(name), region, "", "") for name in rule["ids"])]

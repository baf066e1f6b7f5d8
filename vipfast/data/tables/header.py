"""Finding the header among a text table's first rows, past titles, notes and units."""

import re
from collections import Counter
from statistics import median_low

from vipfast.data.readings import repaired
from vipfast.data.tables.cells import looks_like_number, mostly, plain_name
from vipfast.data.tables.roles import ID_NAME, flag_columns
from vipfast.data.tables.sheet import NoRows, Rows
from vipfast.data.tables.time_columns import is_time_name
from vipfast.data.time.grammar import looks_like_date
from vipfast.errors import VipfastError, some

_UNIT_OR_FRACTION = re.compile(
    r"(?i)-?\d+[.,]0*[1-9]\d*|[(\[]?(\w{1,4}/\w{1,3}|pp[bm]|mph|%|°.)[)\]]?"
)
_DATE_COLUMNS = 40  # looked at from each end of a row


def filled(row: list[str]) -> int:
    return sum(map(bool, row))


def is_plain_top(first: list[str], later: Rows) -> bool:
    """Return whether a full row without dates stands right over dated rows of its width."""
    if len(later) < 4 or set(map(len, later)) != {len(first)} or "" in first[1:]:
        return False
    column = next((c for c, cell in enumerate(later[0][:8]) if looks_like_date(cell)), None)
    return (
        column is not None
        and not any(map(looks_like_date, first[:8]))
        and all(looks_like_date(row[column]) for row in later)
    )


def find_header(rows: Rows, source: object) -> tuple[list[str], int, str | None]:
    """Return the columns' names, the first row of data, and a zone that a title states."""
    if sum(map(any, rows)) < 2:
        raise NoRows(f"{source} {'has no rows of readings' if any(map(any, rows)) else 'is empty'}")
    dated = [_date_columns(row) for row in rows]
    dates_by_column = Counter(column for found in dated for column in found)
    column, count = max(dates_by_column.items(), key=lambda entry: entry[1], default=(0, 0))
    data = [i for i, found in enumerate(dated) if column in found]
    # A date or two may belong to a title.
    if count >= 3 or (data and not any(map(filled, rows[data[-1] + 1 :]))):
        header, first = _above_dates(rows, data, column, source)
    else:
        header = first_full_row(rows)
        first = header + 1
        _check_is_header(rows[header], source)
    if sum(filled(row) > 0 for row in rows[:first]) > 1:
        repaired("skipped the title or unit rows at the top of {}", str(source))
    zone = re.search(r"\b(GMT|UTC)\b", " ".join(map(" ".join, rows[:header])))
    return _with_site_names(rows[header], rows[:header]), first, zone[0] if zone else None


def _with_site_names(names: list[str], above: Rows) -> list[str]:
    """Return the sites in a row above, if the header only says what each column measures."""
    if not above:
        return names
    spare = flag_columns(tuple(names))
    measured = [
        column
        for column, name in enumerate(names)
        if column and name and column not in spare and not is_time_name(plain_name(name))
    ]
    repeats = len({names[column] for column in measured}) < len(measured)
    labelled = [row for row in above if row and ID_NAME.fullmatch(plain_name(row[0]).rstrip(":"))]
    # A row with another label, such as Latitude or District, says something else of the sites.
    unlabelled = [row for row in above if filled(row) and not row[0]][-1:] or above[-1:]
    for row in labelled or (unlabelled if repeats else []):
        # A name over several columns stands over the first of them.
        spread = [""]
        for cell in row[1:] + [""] * len(names):
            spread.append(cell or spread[-1])
        sites = [spread[column] for column in measured]
        if not (sites and all(sites)):
            continue
        if len(set(sites)) < len(sites):
            if not repeats:
                continue
            kinds = list(dict.fromkeys(names[column] for column in measured))
            repaired(
                f"each site has the columns {some(kinds)}; leave out all but one, as with --drop "
                f"'* {kinds[-1]}'"
            )
            sites = [f"{site} {names[c]}" for site, c in zip(sites, measured, strict=True)]
        elif not (repeats or (len(sites) == 1 and spare)):  # the latter is one site of such a file
            continue
        renamed = dict(zip(measured, sites, strict=True))
        return [renamed.get(column, name) for column, name in enumerate(names)]
    return names


def first_full_row(rows: Rows) -> int:
    """Return the first row with about as many cells as most rows."""
    used = [row for row in rows if filled(row)]
    usual = median_low(map(filled, used[len(used) // 2 :]))
    return next(i for i, row in enumerate(rows) if _is_full(row, usual))


def _is_full(row: list[str], usual: int) -> bool:
    # A table's index column often has no name.
    return filled(row) >= max(usual - (row[:1] == [""]), 1) and not row[0].startswith("# ")


def _date_columns(row: list[str]) -> set[int]:
    near_ends = {*range(len(row))[:_DATE_COLUMNS], *range(len(row))[-_DATE_COLUMNS:]}
    return {column for column in near_ends if looks_like_date(row[column])}


def _above_dates(rows: Rows, data: list[int], column: int, source: object) -> tuple[int, int]:
    usual, dated = median_low(filled(rows[i]) for i in data), set(data)
    for least in (usual, 2):  # the second allows columns without a name
        above = enumerate(rows[: data[-1]])
        full = [i for i, row in above if i not in dated and _is_full(row, least)]
        if full:
            break
    else:
        raise VipfastError(f"{source} has no header; add a first row that names each column")
    first = next(i for i in data if i > full[0])
    if any(filled(rows[i]) >= max(usual, 3) for i in data if i < first):
        raise VipfastError(f"{source} has readings above its header; move the header to the top")

    def promise(index: int) -> tuple[bool, bool, bool, int]:
        row = rows[index]
        names_time = len(row) > column and is_time_name(plain_name(row[column]))
        beside = row[:column] + row[column + 1 :]
        names_things = not mostly(_UNIT_OR_FRACTION.fullmatch, beside)
        return names_things, len(set(row) - {""}) >= filled(row), names_time, index

    return max((i for i in full if i < first), key=promise), first


def _check_is_header(row: list[str], source: object) -> None:
    """Refuse a first row of fractions, which are readings. Whole numbers may be ids."""
    cells = [cell for cell in row if cell]
    fractions = sum(not cell.replace(".0", "").isdecimal() for cell in cells)
    unlike_ids = 2 * fractions > len(cells) or len(set(cells)) < len(cells)
    if unlike_ids and all(map(looks_like_number, cells)):
        raise VipfastError(
            f"{source} starts with readings such as {cells[0]}; add a first row that names each "
            "location"
        )

"""Reading a sheet by its layout: its readings, with their ids, and their times as written."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from shlex import quote
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.reading import LONG, WIDE
from vipfast.data.limits import check_size
from vipfast.data.readings import repaired
from vipfast.data.tables.cells import MISSING_WORDS, plain_name
from vipfast.data.tables.layout import Layout, given_roles, is_quantity_name
from vipfast.data.tables.periods import Numbering, numbering_down
from vipfast.data.tables.roles import TOTAL_NAME, choice_of_marks, flag_columns, judge
from vipfast.data.tables.sheet import Labels, Loaded, NoRows, Sheet, combined
from vipfast.data.tables.time_columns import join_time_columns
from vipfast.data.time.grammar import check_format, could_be_time
from vipfast.errors import VipfastError, some

Mask = NDArray[np.bool_]
WITHDRAWN = float(
    np.finfo(np.float32).min
)  # an invalid reading, until it has replaced earlier ones


class Table(NamedTuple):
    """A sheet's readings, before their times are parsed and put on a clock."""

    sheet: Sheet
    layout: Layout
    times: Labels | None
    ids: list[str]
    values: NDArray[np.float32]  # wide: (rows, ids); otherwise a row for each reading
    places: NDArray[np.int32] | None  # unless it is wide, each row's position in `ids`
    kept: Mask  # of the sheet's rows
    numbering: Numbering | None
    decimal: str | None
    skipped_ids: Collection[str] = ()  # that were not asked for

    def rows(self, keep: Mask) -> "Table":
        """Return some rows of `values`, without their times, and without ids that none holds."""
        table = self._replace(times=None, values=self.values[keep])
        if self.places is None:
            return table
        places = Labels(self.places, self.ids).rows(keep)
        return table._replace(ids=places.texts, places=places.codes)

    def renamed(self, rename: dict[str, str]) -> "Table":
        return self._replace(ids=[rename.get(name, name) for name in self.ids]) if rename else self


def read_table(
    sheet: Sheet, layout: Layout, wanted: Collection[str] = (), is_live: bool = False
) -> Table:
    """Load the rows that are data. With `wanted` ids, no other's rows can be at fault.

    A live forecast goes on past a bad cell or an unknown flag, where any other read is refused.
    """
    options, across, names = sheet.options, layout.across, sheet.names
    if options.time_format is not None:
        check_format(options.time_format)
    if layout.kind == WIDE and not options.where:
        check_size(sheet.rows, 1, sheet.source)
    filters = [sheet.required(name, "--where")[0] for name in options.where]
    flags = [*layout.flags, *(across.flags if across else ())]
    quantities = [c for c in (*layout.others, *flags) if layout.id and is_quantity_name(names[c])]
    columns = list(dict.fromkeys([*layout.time, *layout.id, *filters, *flags, *quantities]))
    if not set(columns).isdisjoint(layout.readings):
        raise VipfastError("one column cannot hold both the readings and their times or ids")
    loaded = sheet.load(columns, layout.readings)
    labels, values = dict(zip(columns, loaded.labels, strict=True)), loaded.numbers
    keep = sheet.kept_rows([labels[column] for column in filters]) & np.ones(len(values), bool)
    places, skipped = _places([labels[column] for column in layout.id]), []
    # With none of them there, all rows stay, and the caller names the absent sensors.
    if places and wanted and (skipped := [x for x in places.texts if x not in wanted]):
        keep &= places.marks(wanted.__contains__) | (len(skipped) == len(places.values))
    times, numbering = _times(sheet, [labels[column] for column in layout.time], layout.time)
    keep &= ~(_undated(sheet, layout, times, values) if times else _padding(sheet, places, values))
    if not keep.any():
        raise NoRows(f"{sheet.source} has no rows of readings")
    for column in quantities:
        if len(found := list(filter(None, labels[column].rows(keep).texts))) > 1:
            raise mixed_rows(sheet, layout, column, found)
    is_valid = _apply_flags(sheet, layout, {c: labels[c] for c in flags}, values, keep, is_live)
    _check_numbers(sheet, layout, loaded, keep & is_valid, is_live)
    if not keep.all():
        times, places = times and times.rows(keep), places and places.rows(keep)
        values = values[keep]
    ids = [names[column] for column in layout.readings]
    if layout.kind != WIDE:
        places = places or _named_after_the_file(sheet, len(values))
        ids = places.texts
        if "" in ids:
            named = some([names[column] for column in layout.id])
            raise VipfastError(f"some rows of {sheet.source} have nothing in {named}")
    if across:  # each cell becomes a row of a long table
        width, numbering = len(across.times), across.numbering
        by_cell = Labels(np.tile(np.arange(width, dtype=np.int32), len(values)), across.times)
        parts = [times.repeated(width), by_cell] if times else [by_cell]
        times = join_time_columns(parts, None if times else options.time_format)
        places, values = places and places.repeated(width), values.reshape(-1, 1)
    codes = places.codes if places else None
    return Table(sheet, layout, times, ids, values, codes, keep, numbering, loaded.decimal, skipped)


def _places(parts: list[Labels]) -> Labels | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    places = combined(parts, lambda *cells: "/".join(cells) if any(cells) else "")
    if clashes := [name for name, count in Counter(places.texts).items() if count > 1]:
        raise VipfastError(f"the columns of --id join to {clashes[0]!r} in more than one way")
    return places


def _named_after_the_file(sheet: Sheet, rows: int) -> Labels:
    repaired("no column of {} names a location, so the file's name does", sheet.source)
    return Labels(np.zeros(rows, np.int32), [sheet.file_name.partition(".")[0]])


def _times(
    sheet: Sheet, parts: list[Labels], columns: Sequence[int]
) -> tuple[Labels | None, Numbering | None]:
    """Join the columns of times. After a date, plain numbers may count any period of the day."""
    options, numbering = sheet.options, None
    if len(parts) == 2 and not options.time_format:
        cells = Labels.of(parts[1].codes, [re.sub(r"\.0+$", "", x) for x in parts[1].texts])
        used = cells.rows(parts[0].marks(could_be_time)).texts
        if 2 * len(numbers := list(filter(str.isdecimal, used))) > len(used):
            name, known = sheet.names[columns[1]], options.numbering
            numbering = Numbering(*known) if known and known[0] == name else None
            numbering = numbering or numbering_down(name, numbers, options.freq)
            clocks = [numbering.clock(int(x)) if x.isdecimal() else x for x in cells.texts]
            parts = [parts[0], Labels.of(cells.codes, clocks)]
    return join_time_columns(parts, options.time_format) if parts else None, numbering


def _padding(sheet: Sheet, places: Labels | None, values: NDArray[np.float32]) -> Mask:
    """Return the blank rows of a table without a column of times."""
    blank = np.asarray(np.isnan(values).all(axis=1))
    if places:
        return blank & ~places.marks(bool)
    is_text = bool(sheet.sample(len(sheet.names) - 1))  # only text files pad
    return np.logical_and.accumulate(blank[::-1])[::-1] & (is_text and not blank.all())


def _undated(sheet: Sheet, layout: Layout, times: Labels, values: NDArray[np.float32]) -> Mask:
    """Return the rows with no date for a time: blank ones, notes, totals and repeated headers."""
    written, header = times.values, sheet.names[layout.time[0]]
    is_time = list(map(could_be_time, written)) if isinstance(written, list) else written.notna()
    if all(is_time):
        return np.zeros(len(times.codes), bool)
    undated, texts = ~np.array(is_time)[times.codes], times.texts
    last_dated = np.flatnonzero(~undated).max(initial=-1)
    with_readings = np.flatnonzero(undated)[~np.isnan(values[undated]).all(axis=1)]
    for row in with_readings[(with_readings < last_dated) | (last_dated < 0)]:
        if (cell := texts[times.codes[row]]) != header and not TOTAL_NAME.search(cell):
            raise VipfastError(
                f"row {row + 1} of {sheet.source} has readings, and {cell!r} for its time; write "
                "times like 2024-03-01 08:05"
            )
    if header and header in texts:
        again, columns = times.codes == texts.index(header), sheet.load(range(len(sheet.names)))
        if [x.rows(again).texts for x in columns.labels] != [[name] for name in sheet.names]:
            raise VipfastError(
                f"{sheet.source} has a second header with other columns; split it there into "
                "separate files"
            )
    notes = list(filter(None, times.rows(undated).texts))
    if last_dated >= 0 and (notes or len(with_readings)):
        repaired("skipped the rows that have no time: {}", *notes or [""])
    return undated


def _apply_flags(
    sheet: Sheet,
    layout: Layout,
    flags: dict[int, Labels],
    values: NDArray[np.float32],
    keep: Mask,
    is_live: bool,
) -> Mask:
    """Blank the readings that are marked invalid, and return the rows that have none."""
    is_valid = np.ones(len(values), bool)
    if not flags:
        return is_valid
    marked, place = dict(flag_columns(sheet.names)), {c: i for i, c in enumerate(layout.readings)}
    if across := layout.across:
        marked |= {flag: [across.columns[i]] for i, flag in enumerate(across.flags)}
    for column, flag in flags.items():
        name, owners = sheet.names[column], marked.get(column)
        own = list(place.values()) if owners is None else [place[c] for c in owners if c in place]
        if is_quantity_name(name) or not own:
            continue
        is_read, (is_invalid, _) = keep & ~np.isnan(values[:, own]).all(axis=1), judge(name, flag)
        if judge(name, flag := flag.rows(is_read))[1]:
            if layout.kind == LONG and not is_live and column not in given_roles(sheet):
                raise VipfastError(f"in {sheet.source}, {choice_of_marks(name, flag)}")
            repaired("kept readings whose marks in {} have no known meaning", name)
        if (is_invalid & is_read).any():
            repaired("readings that {} marks as invalid count as missing; see --role", name)
        blank = WITHDRAWN if sheet.options.repeats == "last" else np.nan
        values[np.flatnonzero(is_invalid)[:, None], own], is_valid[is_invalid] = blank, False
    return is_valid


def _check_numbers(sheet: Sheet, layout: Layout, loaded: Loaded, keep: Mask, is_live: bool) -> None:
    if not (faults := [at for at in loaded.faults if keep[at[0]]]):
        return
    (row, column), cell = faults[0], loaded.faults[faults[0]].strip()
    name = sheet.names[layout.readings[column]]
    fault = f"in row {row + 1} of {sheet.source}, column {name!r} holds {cell!r}"
    advice = "if it means no reading, list it with --missing"
    if cell[:1] in "<\u2264>\u2265":  # as missing, these would pull the mean away from them
        instead = "half that limit" if cell[0] in "<\u2264" else "that limit"
        advice = f"it is a reading beyond a limit, so write {instead} in its place"
    if not (is_live and np.isfinite(loaded.numbers[keep]).any()):
        raise VipfastError(f"{fault}, which is not a number; {advice}")
    others = f", as do such cells in {len(faults) - 1} more rows" * (len(faults) > 1)
    repaired(f"{fault}, which is not a number; it counts as missing{others}")


def check_ids(ids: list[str]) -> None:
    """Warn of a survey's ids that may be no location, or two spellings of one."""
    if blanks := [name for name in ids if name.lower() in MISSING_WORDS]:
        repaired("took {} for a location; if it means none, remove those rows", *blanks)
    spellings = Counter(plain_name(name).rstrip(".") for name in ids)
    if alike := [name for name in ids if spellings[plain_name(name).rstrip(".")] > 1]:
        repaired("kept {} as separate locations, though they are spelled alike", *alike)


def mixed_rows(sheet: Sheet, layout: Layout, column: int, found: list[str]) -> VipfastError:
    name = sheet.names[column]
    if len(found) >= 12 and all(map(str.isdecimal, found)) and len(layout.time) == 1:
        both = quote(f"{sheet.names[layout.time[0]]},{name}")
        return VipfastError(
            f"if {name!r} is the time of day, give --time {both}; if not, add it to --id, or "
            "combine its rows with --repeats"
        )
    more = "" if is_quantity_name(name) else ", or give --repeats sum or --repeats mean"
    return VipfastError(
        f"{sheet.source} mixes rows whose {name!r} is {some(found)}; choose one, such as "
        f"--where '{name}={found[0]}', or add that column to --id if each is a location{more}"
    )

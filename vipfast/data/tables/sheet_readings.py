"""What one sheet holds, whatever its layout."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from shlex import quote

import numpy as np
from numpy.typing import NDArray

from vipfast.data.notes import noted
from vipfast.data.tables.sheet import Labels, Sheet
from vipfast.errors import VipfastError, some


@dataclass(frozen=True)
class SheetReadings:
    """Readings with their ids, before their times are parsed and put on a clock."""

    sheet: Sheet
    times: Labels | None
    ids: list[str]
    values: NDArray[np.float32]  # wide: (rows, ids); long: (rows, 1)
    places: NDArray[np.int32] | None = None  # long: each row's position in `ids`
    kept: NDArray[np.bool_] | None = None  # which of the sheet's rows these are, if not all
    in_utc: bool = False  # by the name of its time column
    unused: tuple[int, ...] = ()  # a long table's other columns, which might explain repeated rows
    per_row: int = 1  # readings from each of the sheet's rows, if its columns are times
    numbering: tuple[str, int, int] | None = None  # of those columns, if they are numbered
    skipped_ids: tuple[str, ...] = ()  # of rows that were not asked for
    old_ids: frozenset[str] = frozenset()  # that were renamed

    def renamed(self, rename: Mapping[str, str]) -> "SheetReadings":
        ids = [rename.get(name, name) for name in self.ids] if rename else self.ids
        return replace(self, ids=ids, old_ids=self.old_ids | (rename.keys() & self.ids))


def mixed_rows(sheet: Sheet, column: int, found: list[str]) -> VipfastError:
    name = sheet.names[column]
    if len(found) >= 12 and all(map(str.isdecimal, found)) and (date := noted("time_column")):
        both = quote(f"{date},{name}")
        return VipfastError(
            f"if {name!r} is the time of day, give --time {both}; if not, add it to --id"
        )
    return VipfastError(
        f"{sheet.source} mixes rows whose {name!r} is {some(found)}; choose one, such as "
        f"--where '{name}={found[0]}', or add that column to --id if each is a location, or add "
        "them up with --repeats sum"
    )

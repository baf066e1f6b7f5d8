"""`vipfast.read`: files and frames to `Readings`."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from vipfast.baked.reading import OPTIONS, ReadingRecord
from vipfast.data.options import typed_options
from vipfast.data.readings import Readings
from vipfast.files import PathLike
from vipfast.host.installation import needing_full_install

if TYPE_CHECKING:
    import pandas as pd

    from vipfast.data.formats import Source


def read(
    source: Source,
    graph: Any = None,
    coords: PathLike | pd.DataFrame | None = None,
    start: Any = None,
    freq: Any = None,
    missing: float | str | Iterable[float | str] = (),
    **options: Any,
) -> Readings:
    """Read a survey. Whatever is repaired on the way gives a `VipfastWarning`.

    Args:
        source: a file, several files that make one set, or a DataFrame. A table is wide, with a
            column for each location, or long, with a row for each time and location. Its columns
            may also be times: of the day, with a row for each location and day, or in full.
        graph: an edge list, a matrix or coordinates, as a file, a DataFrame or an array.
        coords: a table of ids, latitudes and longitudes.
    """
    with needing_full_install():
        from vipfast.data.survey import read_survey

    given = typed_options(options | {"start": start, "freq": freq, "missing": missing})
    return read_survey(source, ReadingRecord(**given), graph, coords)


def _show_options() -> None:
    """List each option in `read`'s signature and docstring, for `help` and for completion."""
    signature = inspect.signature(read)
    *first, _ = signature.parameters.values()
    names = [name for name in OPTIONS if name not in signature.parameters]
    more = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in names]
    vars(read)["__signature__"] = signature.replace(parameters=[*first, *more])
    lines = [f"    {name}: {option.about}." for name, option in OPTIONS.items()]
    read.__doc__ = "\n".join([inspect.getdoc(read) or "", *lines])


_show_options()

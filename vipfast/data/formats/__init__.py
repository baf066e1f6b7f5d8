"""Opening each kind of file as a `Sheet`. The kind is told by the contents, not by the name."""

import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from vipfast.baked.reading import ReadingRecord
from vipfast.data.formats.arrays import read_array
from vipfast.data.formats.json_tables import json_columns, parse_json
from vipfast.data.formats.text import FORMATS_READ, Text, TextSheet
from vipfast.data.limits import MOST_ROWS, check_expansion, check_memory, check_size
from vipfast.data.readings import understood
from vipfast.data.tables.cells import cell_text
from vipfast.data.tables.header import filled, find_header, first_full_row
from vipfast.data.tables.sheet import SAMPLE_ROWS, FrameSheet, NoRows, Rows, RowSheet, Sheet
from vipfast.data.time.grammar import looks_like_date
from vipfast.errors import VipfastError
from vipfast.files import PathLike, existing_file


@dataclass(frozen=True)
class Posted:
    """A table that came in a request: the bytes of a CSV, or parsed JSON."""

    content: Any


Source: TypeAlias = PathLike | Sequence[PathLike] | pd.DataFrame
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"\x89HDF": "HDF5",
    b"\xd0\xcf\x11\xe0": "xls",
    b"(lp": "pickle",
    b"((l": "pickle",
    b"cnumpy": "pickle",
    **{bytes([0x80, protocol]): "pickle" for protocol in range(2, 6)},
    **dict.fromkeys((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), "MATLAB"),
    **dict.fromkeys((b"CDF\x01", b"CDF\x02"), "NetCDF"),
    **{b"SQLite format 3": "SQLite", b"ARROW1\0": "Feather", b"%PDF-": "PDF"},
    **{b"BZh91AY": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"},
}
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*[{[]|\{\s*"[^"]*"\s*:)')
_WHY_NOT = {
    **dict.fromkeys(("zip", "bzip2", "xz", "zstd", "7z"), "unpack it first"),
    **{"pickle": "a pickle can run code", "xls": "it is an old format"},
}


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn any exception into ours, since libraries report a damaged file with almost any."""
    try:
        yield
    except (VipfastError, Warning):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:160]
        raise VipfastError(
            f"cannot read {path} as {kind}: {cause or type(error).__name__}"
        ) from None


def file_kind(path: Path) -> str:
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(256)
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")
    if kind == "text" and path.suffix.lower() in (".pkl", ".pickle"):
        return "pickle"
    if kind == "text" and _JSON_START.match(start):
        return "JSON"
    if kind != "zip":
        return kind
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        check_expansion(path.stat().st_size, unpacked, path)
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "npz" if any(name.endswith(".npy") for name in names) else "zip"


def parts_of(source: Source | Posted) -> Sequence[Path | pd.DataFrame | Posted]:
    if isinstance(source, pd.DataFrame | Posted):
        return [source]
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise VipfastError(f"expected a path, paths or a DataFrame, not {type(source).__name__}")
    if not paths:
        raise VipfastError("no data file was given")
    return [existing_file(path) for path in paths]


def open_sheet(part: Path | pd.DataFrame | Posted, options: ReadingRecord) -> Sheet:
    if isinstance(part, pd.DataFrame):
        return _frame_sheet(part, "the frame", options)
    source, kind, opened = _open(part, options)
    understood(format=kind)
    with reading(source, kind):
        if isinstance(opened, pd.DataFrame):
            return _frame_sheet(opened, source, options)
        if isinstance(opened, Text):
            return TextSheet(opened, options)
    if isinstance(opened, dict):
        return RowSheet(list(opened), partial(zip, *opened.values()), source, options)
    names, first, zone = find_header(opened[:SAMPLE_ROWS], source)
    sheet = RowSheet(names, opened[first:].__iter__, source, options)
    sheet.stated_zone = zone
    return sheet


def _open(
    part: Path | Posted, options: ReadingRecord
) -> tuple[str, str, Text | Rows | dict[str, list[Any]] | pd.DataFrame]:
    """Return its name, its kind, and what it holds."""
    if isinstance(part, Posted):
        if isinstance(part.content, bytes):
            return "the request", "text", Text(part.content, "the request", options.encoding)
        return "the request", "JSON", json_columns(part.content, "the request")
    source, kind, size = str(part), file_kind(part), part.stat().st_size
    with reading(source, kind):
        if kind == "text":
            return source, kind, Text(part, source, options.encoding)
        if kind == "JSON":
            check_memory(12 * size, source)  # as Python's objects
            return source, kind, json_columns(parse_json(part.read_bytes()), source)
        if kind == "xlsx":
            from vipfast.data.formats.workbook import read_rows

            return source, kind, read_rows(part, options.sheet)
        if kind == "HDF5":
            from vipfast.data.formats.hdf5 import read_frame

            return source, kind, read_frame(part, options.sheet)
        if kind in ("npy", "npz"):
            return source, kind, read_array(part, options.channel)
        if kind == "Parquet":
            return source, kind, _read_parquet(part)
    advice = _WHY_NOT.get(kind, "save it in another format")
    raise VipfastError(f"cannot read {source}, a {kind} file: {advice}; {FORMATS_READ}")


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    stated = parquet.read_metadata(path)
    check_size(stated.num_rows, stated.num_columns, path, is_wide=stated.num_columns < 3)
    unpacked = sum(stated.row_group(i).total_byte_size for i in range(stated.num_row_groups))
    if stated.num_rows > MOST_ROWS:  # runs of one value state next to no size
        unpacked = max(unpacked, 8 * stated.num_rows * stated.num_columns)
    check_expansion(path.stat().st_size, unpacked, path)
    frame = parquet.read_table(path).to_pandas()
    pa.default_memory_pool().release_unused()
    return frame


def _frame_sheet(frame: pd.DataFrame, source: str, options: ReadingRecord) -> Sheet:
    """Return a sheet in which an index that holds times or ids, or has a name, is columns."""
    if not len(frame):
        raise NoRows(f"{source} has no rows")
    if isinstance(frame.columns, pd.MultiIndex):
        raise VipfastError(
            f"{source} has several levels of column names; keep each station's readings under its "
            f"id alone, as with frame.xs({frame.columns[0][-1]!r}, axis=1, level=-1)"
        )
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.MultiIndex):
        levels = [cell_text(name) for name in frame.index.names]
        frame = frame.reset_index(names=levels, allow_duplicates=True)
    index, names = frame.index, frame.columns
    tells = isinstance(index, pd.DatetimeIndex) or index.name
    # With times for columns, the index holds the ids, unless it only says where a row was.
    if not (tells := tells or looks_like_date(str(index[0]))):
        are_times = options.time_format or any(looks_like_date(str(name)) for name in names[-2:])
        tells = are_times and (index.dtype.kind not in "iu" or isinstance(names, pd.DatetimeIndex))
    return FrameSheet(frame, bool(tells), source, options)


def small_table(
    source: PathLike | pd.DataFrame, encoding: str | None = None, trim: bool = True
) -> tuple[Rows, str | None]:
    """Return a graph or the like as rows of text, with its header, and its usual decimal mark."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise VipfastError(f"expected a file or a DataFrame, not {type(source).__name__}")
    if not isinstance(source, pd.DataFrame):
        path = existing_file(source)
        check_expansion(path.stat().st_size, 0, path)
        _, kind, opened = _open(path, ReadingRecord(encoding=encoding))
        if not isinstance(opened, pd.DataFrame):
            with reading(path, kind):
                rows = opened.rows() if isinstance(opened, Text) else opened
            cells = [rows, *zip(*rows.values(), strict=True)] if isinstance(rows, dict) else rows
            rows = [list(map(cell_text, row)) for row in cells]
            return _trimmed(rows, path) if trim else rows, getattr(opened, "decimal", ".")
        source = opened
    numbered = isinstance(source.columns, pd.RangeIndex)
    if not isinstance(source.index, pd.RangeIndex) or source.index.name:
        names = [name or "" for name in source.index.names]
        source = source.reset_index(names=names, allow_duplicates=True)
    truths_as_numbers = {column: int for column, kind in source.dtypes.items() if kind.kind == "b"}
    cells = source.astype(truths_as_numbers).itertuples(index=False)
    # Labels that only number the columns are no header.
    if not (rows := [*([] if numbered else [source.columns]), *cells]):
        raise VipfastError("the table has no rows")
    return [[cell_text(cell) for cell in row] for row in rows], "."


def _trimmed(rows: Rows, path: Path) -> Rows:
    """Return the rows without titles, notes, and blank rows and columns."""
    rows = [row for row in rows if filled(row) > 1 or (filled(row) and len(rows) == 1)]
    if not rows:
        raise VipfastError(f"{path} holds no table")
    rows = rows[first_full_row(rows) :]
    width = max(map(len, rows))
    columns = zip(*(row + [""] * (width - len(row)) for row in rows), strict=True)
    return [list(row) for row in zip(*(column for column in columns if any(column)), strict=True)]

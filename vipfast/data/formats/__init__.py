"""Opening each kind of file as a `Sheet`. The kind is told by the contents, not by the name."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from vipfast.data.formats.arrays import read_array
from vipfast.data.formats.delimited import DelimitedFile, sheet_from_rows
from vipfast.data.formats.json_tables import json_as_csv, parse_json
from vipfast.data.formats.text import FORMATS_READ, TextInMemory
from vipfast.data.limits import check_expansion, check_memory, check_stored_table
from vipfast.data.notes import understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import cell_text
from vipfast.data.tables.header import Rows, filled, first_full_row
from vipfast.data.tables.sheet import FrameSheet, Sheet
from vipfast.data.time.grammar import looks_like_date
from vipfast.errors import VipfastError
from vipfast.files import PathLike, existing_file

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
def reading(path: Path | TextInMemory, kind: str) -> Iterator[None]:
    """Libraries report a damaged file with almost any exception."""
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


def open_sheets(source: Source | TextInMemory, options: ReadOptions) -> list[Sheet]:
    if isinstance(source, TextInMemory):
        with reading(source, "text"):
            return [_text_sheet(DelimitedFile(source, options))]
    if isinstance(source, pd.DataFrame):
        return [_frame_sheet(source, "the frame", options)]
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise VipfastError(f"expected a path, paths or a DataFrame, not {type(source).__name__}")
    if not paths:
        raise VipfastError("no data file was given")
    return [_open_sheet(existing_file(path), options) for path in paths]


def _open_sheet(path: Path, options: ReadOptions) -> Sheet:
    kind = file_kind(path)
    understood(format=kind)
    with reading(path, kind):
        if kind in ("text", "JSON"):
            return _text_sheet(_as_text(path, kind, options))
        if kind == "xlsx":
            return sheet_from_rows(_workbook_rows(path, options), str(path), options, ".")
        return _frame_sheet(_open_frame(path, kind, options), str(path), options)


def _text_sheet(file: DelimitedFile) -> Sheet:
    """Arrow only makes it quicker, and would double the size of a serving install."""
    if not find_spec("pyarrow"):
        return file.sheet_in_memory(file.head())
    from vipfast.data.formats.arrow_sheet import ArrowSheet

    return ArrowSheet(file, file.head())


def _as_text(path: Path, kind: str, options: ReadOptions) -> DelimitedFile:
    if kind == "text":
        return DelimitedFile(path, options)
    check_memory(path.stat().st_size / 50, 12 * path.stat().st_size, path)  # as Python's objects
    content = json_as_csv(parse_json(path.read_bytes()), str(path))
    return DelimitedFile(TextInMemory(str(path), content), options)


def _workbook_rows(path: Path, options: ReadOptions) -> Rows:
    from vipfast.data.formats.workbook import read_rows  # openpyxl is slow to import

    return read_rows(path, options.sheet)


def _open_frame(path: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    if kind in ("npy", "npz"):
        return read_array(path, options.channel)
    if kind == "HDF5":
        from vipfast.data.formats.hdf5 import read_frame

        return read_frame(path, options.sheet)
    if kind == "Parquet":
        import pyarrow as pa
        from pyarrow import parquet

        layout = parquet.read_metadata(path)
        check_stored_table(layout.num_rows, layout.num_columns, path.stat().st_size, path)
        unpacked = sum(layout.row_group(i).total_byte_size for i in range(layout.num_row_groups))
        check_expansion(path.stat().st_size, unpacked, path)
        frame = parquet.read_table(path).to_pandas()
        pa.default_memory_pool().release_unused()
        return frame
    advice = _WHY_NOT.get(kind, "save it in another format")
    raise VipfastError(f"cannot read {path}, a {kind} file: {advice}; {FORMATS_READ}")


def _frame_sheet(frame: pd.DataFrame, source: str, options: ReadOptions) -> Sheet:
    """An index that holds times or has a name becomes columns."""
    if not len(frame):
        raise VipfastError(f"{source} has no rows")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    index = frame.index
    dated = looks_like_date(str(index[0])) or isinstance(index, pd.DatetimeIndex | pd.MultiIndex)
    # With times for columns, the index holds the ids.
    meant = options.time_format or any(looks_like_date(str(name)) for name in frame.columns[-2:])
    index_tells = dated or any(index.names) or (meant and _is_labelled(frame))
    if index_tells and not isinstance(frame.columns, pd.MultiIndex):
        levels = [
            pd.Series(index.get_level_values(i), name=cell_text(name))
            for i, name in enumerate(index.names)
        ]
        frame = pd.concat([*levels, frame.reset_index(drop=True)], axis=1)
    return FrameSheet(frame, source, options)


def _is_labelled(frame: pd.DataFrame) -> bool:
    """Whether the index says more than where a row is, or was before others were filtered out."""
    return frame.index.dtype.kind not in "iu" or isinstance(frame.columns, pd.DatetimeIndex)


def small_table(source: PathLike | pd.DataFrame, options: ReadOptions) -> tuple[Rows, str | None]:
    """A graph or the like as rows of text, its header included, and its usual decimal mark."""
    return text_rows(source, options, _trimmed)


def text_rows(
    source: PathLike | pd.DataFrame,
    options: ReadOptions,
    tidy: Callable[[Rows, Path], Rows] = lambda rows, _: rows,
) -> tuple[Rows, str | None]:
    """`tidy` is for the rows of a text file or a workbook, which may have notes around them."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise VipfastError(f"expected a file or a DataFrame, not {type(source).__name__}")
    if not isinstance(source, pd.DataFrame):
        path = existing_file(source)
        check_expansion(path.stat().st_size, 0, path)
        with reading(path, kind := file_kind(path)):
            if kind in ("text", "JSON"):
                text = _as_text(path, kind, options)
                return tidy(text.all_rows(), path), text.usual_decimal
            if kind == "xlsx":
                return tidy(_workbook_rows(path, ReadOptions()), path), "."
            source = _open_frame(path, kind, ReadOptions())
    numbered = isinstance(source.columns, pd.RangeIndex)
    if not isinstance(source.index, pd.RangeIndex) or source.index.name:
        names = [name or "" for name in source.index.names]
        source = source.reset_index(names=names, allow_duplicates=True)
    truths_as_numbers = {column: int for column, kind in source.dtypes.items() if kind.kind == "b"}
    cells = source.astype(truths_as_numbers).itertuples(index=False)
    # Labels that only number the columns are no header.
    rows = [*([] if numbered else [source.columns]), *cells]
    if not rows:
        raise VipfastError("the table has no rows")
    return [[cell_text(cell) for cell in row] for row in rows], "."


def _trimmed(rows: Rows, path: Path) -> Rows:
    """Without titles, notes, and blank rows and columns."""
    rows = [row for row in rows if filled(row) > 1 or (filled(row) and len(rows) == 1)]
    if not rows:
        raise VipfastError(f"{path} holds no table")
    rows = rows[first_full_row(rows) :]
    width = max(map(len, rows))
    columns = zip(*(row + [""] * (width - len(row)) for row in rows), strict=True)
    return [list(row) for row in zip(*(column for column in columns if any(column)), strict=True)]

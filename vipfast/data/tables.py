"""Opening a file as a table, with its header spelled as written."""

import csv
import zipfile
import zlib
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from vipfast.data.clock import looks_like_time
from vipfast.errors import VipfastError, some, warn
from vipfast.files import PathLike, existing_file

ARRAY_SUFFIXES = (".npz", ".npy")
PARQUET_SUFFIXES = (".parquet", ".pq")
_UNREAD_SUFFIXES = (".pkl", ".pickle", ".h5", ".hdf5", ".xlsx", ".xls", ".gz", ".zip", ".vip")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def open_table(path: PathLike, channel: int | None = None) -> pd.DataFrame:
    """A CSV or Parquet table, or an array with its columns named by position."""
    path = existing_file(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return pd.DataFrame(_one_channel(open_array(path), channel, path))
    if path.suffix.lower() in PARQUET_SUFFIXES:
        try:
            return pd.read_parquet(path)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise VipfastError(f"cannot read {path} as Parquet: {error}") from None
    return _open_csv(path)


def open_array(path: Path) -> NDArray[np.generic]:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            array = loaded
        else:
            with loaded:
                if "data" not in loaded.files and len(loaded.files) != 1:
                    raise VipfastError(
                        f"{path} holds the arrays {some(loaded.files)}; name the readings 'data'"
                    )
                array = np.asarray(loaded["data" if "data" in loaded.files else loaded.files[0]])
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise VipfastError(f"cannot read {path}: it is damaged or not a plain array") from None
    if array.dtype.kind not in "fiub":
        raise VipfastError(f"{path} holds {array.dtype} values, not numbers")
    return array


def _one_channel(
    array: NDArray[np.generic], channel: int | None, path: Path
) -> NDArray[np.generic]:
    if array.ndim == 2:
        array = array[:, :, None]
    if array.ndim != 3:
        raise VipfastError(
            f"{path} has the shape {array.shape}; expected (time, location) or "
            "(time, location, channel)"
        )
    channels = array.shape[2]
    if channel is None and channels > 1:
        warn(f"{path} has {channels} channels; reading channel 0 (choose with --channel)")
    if not 0 <= (channel or 0) < channels:
        raise VipfastError(f"{path} has no channel {channel}; it has 0 to {channels - 1}")
    return array[:, :, channel or 0]


def text_rows(path: Path, limit: int | None = None) -> tuple[list[list[str]], str]:
    """The non-blank rows of a small text table, and its separator."""
    if path.suffix.lower() in _UNREAD_SUFFIXES:
        raise VipfastError(f"cannot read {path.suffix} files as data; save {path} as CSV")
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            first = next((line for line in file if line.strip()), "")
            separator = max(",;\t", key=lambda mark: len(next(csv.reader([first], delimiter=mark))))
            file.seek(0)
            rows = (row for row in csv.reader(file, delimiter=separator) if "".join(row).strip())
            kept = [[cell.strip() for cell in row] for row in islice(rows, limit)]
    except (UnicodeDecodeError, csv.Error):
        raise VipfastError(f"{path} is not a UTF-8 text table; save it as CSV in UTF-8") from None
    except OSError as error:
        raise VipfastError(f"cannot read {path}: {error.strerror}") from None
    if not kept:
        raise VipfastError(f"{path} is empty")
    return kept, separator


def _open_csv(path: Path) -> pd.DataFrame:
    rows, separator = text_rows(path, limit=2)
    if len(rows) < 2:
        raise VipfastError(f"{path} has a header but no rows")
    # Arrow would turn timestamps into UTC and lose their offset, so they stay text.
    text_columns = {f"f{i}": pa.string() for i, cell in enumerate(rows[1]) if looks_like_time(cell)}
    longest_row = 32 * len(rows[0]) + sum(map(len, rows[0]))
    try:
        table = arrow_csv.read_csv(
            path,
            arrow_csv.ReadOptions(
                column_names=[f"f{i}" for i in range(len(rows[0]))],
                skip_rows_after_names=1,
                block_size=min(max(1 << 22, 64 * longest_row), 1 << 30),
            ),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=text_columns, strings_can_be_null=True),
        )
    except pa.ArrowException as error:
        raise VipfastError(f"cannot read {path} as a table: {str(error)[:160]}") from None
    frame: pd.DataFrame = table.to_pandas()
    frame.columns = pd.Index([unescape_cell(name) for name in rows[0]])
    return frame


def escape_cell(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def unescape_cell(text: str) -> str:
    escaped = text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS)
    return text[1:] if escaped else text


def small_table(source: PathLike | pd.DataFrame) -> list[list[str]]:
    """A graph or coordinate table as rows of text, its header included."""
    if not isinstance(source, pd.DataFrame):
        path = existing_file(source)
        if path.suffix.lower() not in PARQUET_SUFFIXES:
            return text_rows(path)[0]
        source = open_table(path)
    if set(map(str, source.index)) == set(map(str, source.columns)):
        source = source.reset_index(names="")  # a matrix whose index names its rows
    rows = [source.columns, *source.itertuples(index=False)]
    return [["" if pd.isna(cell) else str(cell) for cell in row] for row in rows]

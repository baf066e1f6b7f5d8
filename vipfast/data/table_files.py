"""Writing a long result piece by piece, as CSV or Parquet."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from vipfast.data.csv_output import flat_table, interval_parts, to_csv
from vipfast.data.tables.cells import escape_cell
from vipfast.files import PathLike, output_kind, publish, staging_folder


def write_pieces(path: PathLike, pieces: Iterable[pd.DataFrame]) -> None:
    """A failed write leaves the previous file whole."""
    path, kind = Path(path), output_kind(path, "CSV", "Parquet")
    with staging_folder(path) as folder:
        with (folder / "staged").open("wb") as file:
            if kind == "Parquet":
                tables = (pa.Table.from_pandas(flat_table(piece)) for piece in pieces)
                first = next(tables)
                with parquet.ParquetWriter(file, first.schema, use_dictionary=["id"]) as writer:
                    for table in chain([first], tables):
                        writer.write_table(table)
            else:
                file.writelines(csv_pieces(pieces))
        publish(folder / "staged", path)


def csv_pieces(pieces: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    """The layout of `to_csv`, written by Arrow, which is ten times as fast."""
    for number, piece in enumerate(pieces):
        if not number:
            yield to_csv(flat_table(piece[:0])).encode()
        times, quoting = (
            pa.array(piece.index.strftime("%Y-%m-%d %H:%M:%S") + _offsets(piece)),
            "none",
        )
        if isinstance(piece.columns, pd.MultiIndex):
            ids = [escape_cell(name) for name in piece.columns.unique(1)]
            rows, places = np.divmod(np.arange(len(piece) * len(ids)), len(ids))
            columns = [
                times.take(rows),
                pa.array(ids).take(places),
                *interval_parts(piece).values(),
            ]
            quoting = "needed" if set("".join(ids)) & set(',"\r\n') else quoting
        else:
            columns = [times, *np.ascontiguousarray(piece.to_numpy().T)]
        text, table = io.BytesIO(), pa.table(columns, list(map(str, range(len(columns)))))
        csv.write_csv(table, text, csv.WriteOptions(include_header=False, quoting_style=quoting))
        yield text.getvalue()


def _offsets(piece: pd.DataFrame) -> pd.Index:
    return pd.DatetimeIndex(piece.index).strftime("%z").str.replace(r"(\d\d)$", r":\1", regex=True)

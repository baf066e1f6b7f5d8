"""Results as CSV or Parquet, with ids that a spreadsheet will not run as formulas.

Answers are written with `csv`, since a serving install has no Arrow. Long results go through Arrow.
"""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from vipfast.baked.model import Floats
from vipfast.data.tables.cells import escape_cell
from vipfast.files import PathLike, output_kind, publish, staging_folder


def csv_lines(rows: Iterable[Iterable[object]]) -> list[bytes]:
    """Return rows as lines of CSV, without their ends."""
    lines: list[str] = []
    cells = ([escape_cell(x) if isinstance(x, str) else x for x in row] for row in rows)
    csv.writer(SimpleNamespace(write=lines.append)).writerows(cells)
    return [line[:-2].encode(errors="replace") for line in lines]


def spelled_rows(numbers: Floats) -> list[bytes]:
    return [",".join(row).replace("nan", "").encode() for row in numbers.astype(str).tolist()]


def answer_csv(
    times: pd.DatetimeIndex,
    ids: Sequence[str],
    parts: dict[str, Floats],
    spell: Callable[[Floats], list[bytes]] = spelled_rows,
) -> bytes:
    """Write (times, ids) arrays: one as a wide table, or several as a long one."""
    stamps = [stamp.encode() for stamp in _stamps(times, are_days=True)]
    if len(parts) == 1:
        header = ["time", *ids]
        blocks = [b"%b,%b" % row for row in zip(stamps, spell(*parts.values()), strict=True)]
    else:
        header = ["time", "id", *parts]
        names = csv_lines([name] for name in ids)
        blocks = []
        for stamp, numbers in zip(stamps, np.stack([*parts.values()], axis=2), strict=True):
            rows = zip(names, spell(numbers), strict=True)
            blocks.append(b"\n".join(b"%b,%b,%b" % (stamp, *row) for row in rows))
    return b"\n".join([*csv_lines([header]), *blocks, b""])


def frame_csv(frame: pd.DataFrame) -> bytes:
    """Write what `predict` gave."""
    if isinstance(frame.columns, pd.MultiIndex):
        parts = {name: frame[name].to_numpy() for name in frame.columns.unique(0)}
        return answer_csv(frame.index, frame.columns.unique(1), parts)
    return answer_csv(frame.index, frame.columns, {"": frame.to_numpy()})


def _stamps(times: pd.DatetimeIndex, are_days: bool) -> list[str]:
    stamps = [time.isoformat(" ") for time in times.to_pydatetime()]
    return (
        [x[:10] for x in stamps]
        if are_days and all(x.endswith(" 00:00:00") for x in stamps)
        else stamps
    )


def flat_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a result with a row for each time and id, if it has intervals."""
    if not isinstance(frame.columns, pd.MultiIndex):
        return frame
    ids = frame.columns.unique(1)
    columns = {"id": ids[np.tile(np.arange(len(ids)), len(frame))]}
    columns |= {name: frame[name].to_numpy().ravel() for name in frame.columns.unique(0)}
    return pd.DataFrame(columns, frame.index.repeat(len(ids)).rename("time"))


def write_pieces(path: PathLike, pieces: Iterable[pd.DataFrame]) -> None:
    """Write a long result piece by piece. A failed write leaves the previous file whole."""
    import pyarrow as pa
    from pyarrow import parquet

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
    """Yield the layout of `answer_csv`, written by Arrow, which is ten times as fast."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    for number, piece in enumerate(pieces):
        yield b"" if number else frame_csv(piece[:0])
        times, quoting = pa.array(_stamps(piece.index, are_days=False)), "none"
        if isinstance(piece.columns, pd.MultiIndex):
            ids = [escape_cell(name) for name in piece.columns.unique(1)]
            rows, places = np.divmod(np.arange(len(piece) * len(ids)), len(ids))
            parts = (piece[name].to_numpy().ravel() for name in piece.columns.unique(0))
            columns = [times.take(rows), pa.array(ids).take(places), *parts]
            quoting = "needed" if set("".join(ids)) & set(',"\r\n') else quoting
        else:
            columns = [times, *np.ascontiguousarray(piece.to_numpy().T)]
        text, table = io.BytesIO(), pa.table(columns, list(map(str, range(len(columns)))))
        arrow_csv.write_csv(
            table, text, arrow_csv.WriteOptions(include_header=False, quoting_style=quoting)
        )
        yield text.getvalue()

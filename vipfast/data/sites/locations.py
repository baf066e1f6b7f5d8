"""A file that lists locations."""

from vipfast.data.formats import text_rows
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import plain_name
from vipfast.data.tables.columns import ID_NAME
from vipfast.errors import VipfastError
from vipfast.files import PathLike


def read_locations(path: PathLike, ids: list[str]) -> list[str]:
    """One row of ids, or a column of them. Only a name such as `id` is taken for a header, so that
    a misspelled first id is not lost."""
    known = set(ids)
    rows = [row for row in text_rows(path, ReadOptions())[0] if any(row)]
    if len(rows) <= 1:
        return [cell for row in rows for cell in row if cell]
    width = max(map(len, rows))
    columns = list(zip(*(row + [""] * (width - len(row)) for row in rows), strict=True))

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

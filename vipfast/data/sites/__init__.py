"""What users say of their locations beside the readings: lists of ids, costs and regions."""

from collections.abc import Sequence

from vipfast.data.tables.cells import cell_text
from vipfast.errors import VipfastError, some


def positions_of(ids: list[str], names: Sequence[str], option: str) -> tuple[int, ...]:
    place = {name: position for position, name in enumerate(ids)}
    names = [name if name in place else cell_text(name) for name in names]  # as `read` trims them
    if unknown := [name for name in names if name not in place]:
        raise VipfastError(f"{option} names {some(unknown)}, which match no column of the data")
    return tuple(sorted({place[name] for name in names}))

"""What the user asks of the selection, checked before any work."""

from collections.abc import Sequence
from dataclasses import dataclass

from vipfast.data.graph.layout import has_positions
from vipfast.data.readings import Readings
from vipfast.data.tables.cells import cell_text
from vipfast.errors import VipfastError, some
from vipfast.training.selection.methods import METHODS


@dataclass(frozen=True)
class Request:
    """The paper's m, the method, and the locations that must and must not get a sensor."""

    sensors: int
    method: str = "vip"
    keep: tuple[int, ...] = ()
    exclude: tuple[int, ...] = ()


def make_request(
    data: Readings, sensors: int, method: str, keep: Sequence[str], exclude: Sequence[str]
) -> Request:
    if method not in METHODS:
        raise VipfastError(f"unknown selection {method!r}; choose from {', '.join(METHODS)}")
    if method == "max-degree" and data.graph is None:
        raise VipfastError("max-degree needs a graph; give one with --graph")
    if method == "grid" and not has_positions(data.coords, data.graph):
        raise VipfastError("grid needs to know where the locations are; give --coords or --graph")
    kept, excluded = _positions(data.ids, keep, "keep"), _positions(data.ids, exclude, "exclude")
    if both := [data.ids[index] for index in sorted(set(kept) & set(excluded))]:
        raise VipfastError(f"cannot both keep and exclude {some(both)}")
    if len(kept) > sensors:
        raise VipfastError(
            f"cannot keep {len(kept)} sensors with a budget of {sensors}; raise --sensors"
        )
    if len(data.ids) - len(excluded) < sensors:
        left = len(data.ids) - len(excluded)
        raise VipfastError(f"only {left} locations are not excluded, for {sensors} sensors")
    return Request(sensors, method, kept, excluded)


def _positions(ids: list[str], names: Sequence[str], option: str) -> tuple[int, ...]:
    place = {name: position for position, name in enumerate(ids)}
    names = [name if name in place else cell_text(name) for name in names]  # as `read` trims them
    if unknown := [name for name in names if name not in place]:
        raise VipfastError(f"{option} names {some(unknown)}, which match no column of the data")
    return tuple(sorted({place[name] for name in names}))

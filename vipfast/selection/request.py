"""What the user asks of the selection, checked before any work."""

from collections.abc import Sequence
from dataclasses import dataclass

from vipfast.data.graph import has_positions
from vipfast.data.readings import Readings
from vipfast.data.sites import positions_of
from vipfast.errors import VipfastError, some
from vipfast.selection.methods import METHODS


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
    kept = positions_of(data.ids, keep, "keep")
    excluded = positions_of(data.ids, exclude, "exclude")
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

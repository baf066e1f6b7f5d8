"""The options that a fit on another model's sensors inherits from it."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vipfast.baked.model import BakedModel
from vipfast.data.graph import graph_from_coords
from vipfast.data.readings import Readings
from vipfast.statistics.holidays import holidays_of
from vipfast.statistics.matrices import stored_graph
from vipfast.training.settings import preset_settings

_SAME_WEIGHT = 1e-4


def inherited_keywords(old: BakedModel, given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of `fit` that made `old`, but for those that are `given` anew."""
    training, config = old.training, old.config
    inherited = {
        "preset": training.preset,
        "seed": training.seed,
        "split": training.split,
        "history": config.history,
        "horizon": config.horizon,
        "holidays": training.holiday_region or holidays_of(old),
        "bounds": (config.lowest, config.highest) if training.bounds_given else None,
    }
    keywords = {name: value for name, value in inherited.items() if value is not None} | given
    if training.preset and keywords["preset"] == training.preset:  # another's would not suit
        defaults, stored = preset_settings(training.preset, config.history), training.settings or {}
        own = {
            k: stored[k] for k, usual in asdict(defaults).items() if stored.get(k, usual) != usual
        }
        keywords["settings"] = own | given.get("settings", {})
    return keywords


def placed_as(old: BakedModel, data: Readings) -> Readings:
    """Return `data` with the old model's order of locations, and its graph and coordinates unless
    there are new ones. New locations come last, without links."""
    places = pd.Index(old.place_ids).get_indexer(data.ids)
    order = np.argsort(np.where(places < 0, len(old.place_ids), places), kind="stable")
    places, graph, coords = places[order], data.graph, data.coords
    graph = None if graph is None else graph[order][:, order]
    coords = None if coords is None else coords[order]
    old_graph, old_coords = stored_graph(old), old.arrays.get("coords")
    if not _was_given(graph, coords) and _was_given(old_graph, old_coords):
        known = np.flatnonzero(places >= 0)
        shape = len(places), len(old.place_ids)
        pick = sparse.csr_array((np.ones(len(known), np.float32), (known, places[known])), shape)
        graph = sparse.csr_array(pick @ old_graph @ pick.T)
    if coords is None and old_coords is not None:
        coords = np.where(places[:, None] < 0, np.nan, old_coords[places])
        graph = graph_from_coords(coords) if graph is None else graph
    ids = [data.ids[column] for column in order]
    return replace(data, values=data.values.take(order, 1), ids=ids, graph=graph, coords=coords)


def _was_given(graph: sparse.csr_array | None, coords: Any) -> bool:
    """Without `--graph`, coordinates give a graph too."""
    if graph is None or coords is None:
        return graph is not None
    return bool(abs(graph - graph_from_coords(coords)).max() > _SAME_WEIGHT)

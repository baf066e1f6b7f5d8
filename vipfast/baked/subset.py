"""A model of some of another's locations."""

import csv
import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import FINGERPRINT_DIGITS, BakedModel
from vipfast.baked.schema import Arrays, array_table
from vipfast.errors import VipfastError, some, warn

Indices = NDArray[np.integer[Any]]


def id_list(text: str) -> list[str]:
    """Ids with commas between them, quoted as in CSV if they hold one."""
    try:
        cells = next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        raise VipfastError(
            f"cannot read the ids {text[:80]!r}; quote one that has a line break"
        ) from None
    return [name for name in map(str.strip, cells) if name]


def find_locations(model: BakedModel, wanted: Iterable[str]) -> Indices:
    """Where each id stands among the model's. A lone id is one id, and not its letters."""
    if not isinstance(wanted, Iterable):
        raise VipfastError(f"a subset takes a list of ids, not {wanted!r}")
    ids = [wanted] if isinstance(wanted, str) else list(map(str, wanted))
    index = model.positions
    if not ids:
        raise VipfastError("a subset needs at least one location")
    if unknown := [name for name in ids if name not in index]:
        raise VipfastError(f"the model has no location {some(unknown)}; it has {some(model.ids)}")
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise VipfastError(f"the subset lists {some(repeated)} more than once")
    return np.array([index[name] for name in ids])


def subset_of(model: BakedModel, locations: Indices) -> BakedModel:
    """The same forecasts at `locations`. Every sensor stays, as each adds to the network term."""
    part = part_of(model, locations, model.config.sensors)
    if whole := model.exported_fingerprint:
        own = hashlib.sha256(whole.encode() + locations.astype("<i8").tobytes()).hexdigest()
        part = replace(part, exported_fingerprint=own[:FINGERPRINT_DIGITS])
    training = model.training
    training = replace(training, whole_locations=training.whole_locations or model.config.locations)
    if not (survey := training.survey):
        return replace(part, training=training)
    unmeasured = np.flatnonzero(np.isin(locations, survey.unmeasured)).tolist()
    if unmeasured and "interval_quantiles" in part.arrays:
        names = some([part.ids[index] for index in unmeasured])
        if measured := len(locations) - len(unmeasured):
            outcome = f"the interval there spans only this subset's {measured} measured locations"
        else:
            outcome = "this subset has no intervals"
            for name in [name for name in part.arrays if name.startswith("interval_")]:
                del part.arrays[name]
        warn(f"the survey never measured {names}, so {outcome}")
    lists = {"unmeasured": unmeasured}
    for name in ("late", "counted_since"):
        lists[name] = np.flatnonzero(np.isin(locations, getattr(survey, name))).tolist()
    training = replace(training, survey=replace(survey, **lists))  # type: ignore[arg-type]
    return replace(part, training=training)


def part_of(model: BakedModel, locations: Indices, sensors: int) -> BakedModel:
    """The rows of `locations` and of the first so many sensors. Links keep their sensors."""
    config, arrays = model.config, model.arrays
    sensed = arrays["sensors"][:sensors]
    outside = sensed[~np.isin(sensed, locations)]
    places = np.concatenate([locations, outside])
    new_place = np.full(config.places, -1, np.int32)
    new_place[places] = np.arange(len(places))

    rows: dict[str | None, Any] = {"location": locations, "place": places}
    rows |= {"sensor": np.s_[:sensors], None: np.s_[:]}
    table = array_table(config)
    kept = {name: arrays[name][rows[table[name].row_per]] for name in table if name in arrays}
    kept["sensors"] = new_place[sensed]
    if model.has_weights:
        kept |= _links_of(arrays, locations)
    if "graph_edges" in arrays:
        edges = new_place[arrays["graph_edges"]]
        inside = (edges >= 0).all(axis=1)
        kept |= {"graph_edges": edges[inside], "graph_weights": arrays["graph_weights"][inside]}
    config = replace(config, locations=len(locations), sensors=len(sensed))
    all_ids = model.place_ids
    return replace(
        model,
        config=replace(
            config, links=len(kept.get("link_sensors", ())), outside_sensors=len(outside)
        ),
        arrays=kept,
        ids=[all_ids[place] for place in locations.tolist()],
        outside_ids=[all_ids[place] for place in outside.tolist()],
    )


def _links_of(arrays: Arrays, locations: Indices) -> Arrays:
    starts = arrays["link_offsets"][locations]
    counts = arrays["link_offsets"][locations + 1] - starts
    offsets = np.append(0, np.cumsum(counts))
    links = np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])
    kept = {name: arrays[name][links] for name in ("link_sensors", "link_weights")}
    return kept | {"link_offsets": offsets.astype(np.int32)}

"""The chosen sensors as CSV and GeoJSON."""

import json

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.data.output import csv_lines
from vipfast.errors import VipfastError


def sensors_csv(model: BakedModel) -> str:
    header, columns = ["id"], [model.sensor_ids]
    if "coords" in model.arrays:
        places = model.arrays["coords"][model.arrays["sensors"]]
        header += ["latitude", "longitude"]
        columns += np.where(np.isnan(places), "", places.astype(object)).T.tolist()
    return b"\n".join([*csv_lines([header, *zip(*columns, strict=True)]), b""]).decode()


def sensors_geojson(model: BakedModel) -> str:
    if "coords" not in model.arrays:
        raise VipfastError("GeoJSON needs coordinates; fit the model with --coords")
    places = model.arrays["coords"][model.arrays["sensors"]].tolist()
    features = [
        {
            "type": "Feature",
            "properties": {"id": name},
            # GeoJSON puts the longitude first.
            "geometry": None
            if np.isnan(place).any()
            else {"type": "Point", "coordinates": place[::-1]},
        }
        for name, place in zip(model.sensor_ids, places, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})

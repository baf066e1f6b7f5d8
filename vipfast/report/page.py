"""Filling the report's template. Jinja escapes every id on its way in."""

from base64 import b64encode
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader

from vipfast.backends.base import Backend
from vipfast.baked.calendar import describe_step
from vipfast.baked.model import BakedModel
from vipfast.data.graph import has_coords
from vipfast.data.readings import Readings
from vipfast.files import PathLike, output_kind, write_atomically
from vipfast.forecast.evaluation import better_baselines
from vipfast.report import figures
from vipfast.report.findings import LEVEL, Findings, gather_findings
from vipfast.report.sensor_files import sensors_csv, sensors_geojson

_SPOT_GRID = 4000  # steps across the map; a location with no place is put far off it


def write_report(
    model: BakedModel, backend: Backend, data: Readings, path: PathLike, note: str
) -> None:
    output_kind(path, "HTML")
    findings, config = gather_findings(model, backend, data), model.config
    heights = {
        figures.sensor_map: 6.0,
        figures.reliance_maps: 3.0,
        figures.traces: 6.6,
        figures.error_by_horizon: 3.4,
        figures.outages: 0.9 + 0.24 * len(figures.shown_outages(findings)),
    }
    if findings.hindsight and findings.hindsight.days:
        heights[figures.daily_totals] = 5.4
    if model.training.stages:
        heights[figures.pruning_history] = 3.0
    drawn = {draw: figures.render(draw, findings, height) for draw, height in heights.items()}
    spots = figures.map_spots(drawn[figures.sensor_map].figure, findings)
    downloads = {"sensors.csv": _data_url("text/csv", sensors_csv(model).encode())}
    if "coords" in model.arrays:
        places = sensors_geojson(model).encode()
        downloads["sensors.geojson"] = _data_url("application/geo+json", places)
    environment = Environment(loader=PackageLoader("vipfast.report", "."), autoescape=True)
    environment.filters |= {"figure": _figure, "count": "{:,}".format}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("template.html").render(
        note=note,
        config=config,
        findings=findings,
        scores=findings.scores,
        level=LEVEL,
        step=describe_step(config.step_seconds),
        reach=describe_step(config.step_seconds * config.horizon),
        on_a_map=has_coords(model.arrays.get("coords")),
        unplaced=0 if findings.positions is None else int(np.isnan(findings.positions[:, 0]).sum()),
        outages_tried=int(np.isfinite(findings.outage_costs).sum()),
        outages_shown=len(figures.shown_outages(findings)),
        images={d.__name__: _data_url("image/svg+xml", image.svg) for d, image in drawn.items()},
        better_baselines=better_baselines(findings.scores),
        downloads=downloads,
        lookup=_lookup(findings, spots),
    )
    write_atomically(path, page.encode())


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{b64encode(content).decode()}"


def _figure(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


def _lookup(findings: Findings, spots: Any) -> dict[str, Any]:
    def rounded(values: Any) -> list[float | None]:
        return [None if np.isnan(value) else float(f"{value:.3g}") for value in values]

    return {
        "ids": findings.model.place_ids,
        "sensors": findings.model.arrays["sensors"].tolist(),
        "errors": rounded(findings.errors),
        "outages": rounded(findings.outage_costs),
        "links": findings.linked_sensors.tolist(),
        "shares": np.round(100 * findings.link_shares).astype(int).tolist(),
        "spots": np.nan_to_num(_SPOT_GRID * spots, nan=-_SPOT_GRID).round().astype(int).T.tolist(),
        "grid": _SPOT_GRID,
        "first": findings.examples[1].location,
    }

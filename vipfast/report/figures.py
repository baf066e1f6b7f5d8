"""The report's figures, as SVG."""

import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vipfast.report.findings import LEVEL, Findings

_BLUE, _GREY, _ORANGE, _GREEN, _INK = "#1f66b0", "#8a8f98", "#d9730d", "#2b8a5b", "#1c2330"
_MOST_VECTOR_POINTS, _MOST_BARS = 3000, 20
_STYLE: Any = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "vipfast",
    "text.parse_math": False,  # an id may hold a dollar sign
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
}


class Rendered(NamedTuple):
    """A figure as it was laid out, and its SVG."""

    figure: Figure
    svg: bytes


def render(draw: Callable[[Figure, Findings], None], findings: Findings, height: float) -> Rendered:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, image = Figure((10, height), layout="constrained"), io.BytesIO()
        draw(figure, findings)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return Rendered(figure, image.getvalue())


def _name(findings: Findings, location: int) -> str:
    name = "".join(c if c.isprintable() else " " for c in findings.model.place_ids[location])
    return name if len(name) <= 32 else f"{name[:31]}…"


def _positions(findings: Findings) -> Any:
    """Without coordinates or a graph, a grid in the data's order."""
    if findings.positions is not None:
        return findings.positions
    n = findings.model.config.places
    rows, columns = np.divmod(np.arange(n), int(np.ceil((1.8 * n) ** 0.5)))
    return np.stack([columns, -rows], axis=1).astype(float)


def _dots(axes: Any, points: Any, size: float, **style: Any) -> Any:
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return axes.scatter(*points.T, s=size, rasterized=len(points) > _MOST_VECTOR_POINTS, **style)


def sensor_map(figure: Figure, findings: Findings) -> None:
    axes, points, errors = figure.subplots(), _positions(findings), findings.errors
    size = float(np.clip(30_000 / len(points), 1.5, 70))
    unscored, worst_last = np.isnan(errors), np.argsort(errors)[: np.isfinite(errors).sum()]
    if unscored.any():
        blank = points[np.flatnonzero(unscored)]
        _dots(axes, blank, size / 2, c="#d5d8dd", linewidths=0, label="no test readings")
    low, high = np.nanpercentile(errors, [2, 98])
    colours = {"c": errors[worst_last], "cmap": "viridis_r", "vmin": low, "vmax": high}
    dots = _dots(axes, points[worst_last], size, linewidths=0, **colours)
    rings = {"facecolors": "none", "edgecolors": "#d6204b", "linewidths": min(size / 12 + 0.2, 1.6)}
    sensed = points[findings.model.arrays["sensors"]]
    _dots(axes, sensed, 3 * size, label="sensor", gid="sensors", **rings)
    figure.colorbar(dots, label="MAE", shrink=0.7, extend="both")
    legible = max(1, (25 / size) ** 0.5)
    axes.legend(loc="upper left", bbox_to_anchor=(0, 1.06), ncols=2, markerscale=legible)


def map_spots(figure: Figure, findings: Findings) -> Any:
    """(n, 2): where `sensor_map` drew each location, from the top left, in picture widths."""
    pixels = figure.axes[0].transData.transform(_positions(findings))
    return np.stack([pixels[:, 0], figure.bbox.height - pixels[:, 1]], axis=1) / figure.bbox.width


def reliance_maps(figure: Figure, findings: Findings) -> None:
    points, sensors = _positions(findings), findings.model.arrays["sensors"]
    panels = figure.subplots(1, len(findings.examples))
    for axes, example in zip(panels, findings.examples, strict=True):
        _dots(axes, points, float(np.clip(2500 / len(points), 0.5, 14)), c="#cfd3d9", linewidths=0)
        place = example.location
        linked, shares = sensors[findings.linked_sensors[place]], findings.link_shares[place]
        for sensor, share in zip(linked[shares > 0], shares[shares > 0], strict=True):
            axes.plot(*points[[place, sensor]].T, color=_BLUE, linewidth=0.5 + 8 * share, alpha=0.7)
        rings = {"c": "white", "edgecolors": "#d6204b", "linewidths": 1.5}
        _dots(axes, points[linked[shares > 0]], 45, zorder=3, **rings)
        _dots(axes, points[[place]], 70, c=_INK, marker="*", zorder=4)
        axes.set_title(f"{example.label}: {_name(findings, place)}")


def traces(figure: Figure, findings: Findings) -> None:
    panels = figure.subplots(len(findings.examples), sharex=True)
    for axes, example in zip(panels, findings.examples, strict=True):
        trace, place = example.trace, example.location
        if "lower" in trace:
            band = {"color": _BLUE, "alpha": 0.18, "linewidth": 0, "label": f"{LEVEL}% interval"}
            axes.fill_between(trace.index, trace["lower"], trace["upper"], **band)
        axes.plot(trace["truth"], color=_INK, linewidth=0.9, label="reading")
        axes.plot(trace["forecast"], color=_BLUE, linewidth=1.6, label="forecast")
        sensor = "has a sensor" if place in findings.model.arrays["sensors"] else "no sensor"
        name, error = _name(findings, place), findings.errors[place]
        axes.set_title(f"{example.label}: {name} ({sensor}), MAE {error:.3g}")
    locator = AutoDateLocator()
    formatter = ConciseDateFormatter(locator, show_offset=False)
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set_xlabel(f"{trace.index[0]:%Y-%m-%d %H:%M} to {trace.index[-1]:%Y-%m-%d %H:%M}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=3)


def daily_totals(figure: Figure, findings: Findings) -> None:
    assert findings.hindsight
    panels = figure.subplots(len(findings.examples), sharex=True)
    for axes, example, days in zip(panels, findings.examples, findings.hindsight.days, strict=True):
        reach = (days["upper"] - days["lower"]).to_numpy()
        band = {"color": _BLUE, "alpha": 0.18, "label": f"{LEVEL}% interval"}
        axes.bar(days.index, reach, 0.9, days["lower"], **band)
        axes.plot(days["estimate"], "_-", color=_BLUE, linewidth=0.8, label="estimate")
        axes.plot(days["reading"], ".", color=_INK, label="counted")
        axes.set_title(f"{example.label}: {_name(findings, example.location)}")
    locator = AutoDateLocator(minticks=2)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=3)


def error_by_horizon(figure: Figure, findings: Findings) -> None:
    scores = findings.scores
    parts = {"by_horizon": "All locations", "sensed_by_horizon": "Locations with a sensor"}
    for axes, (part, title) in zip(figure.subplots(1, 2), parts.items(), strict=True):
        lines = [
            ("model", _BLUE, [s["mae"] for s in scores[part]]),
            ("seasonal profile", _GREY, [s["mae"] for s in scores["profile"][part]]),
        ]
        if scores["factoring"]["mae"] is not None:
            lines.append(("scaled profile", _GREEN, [s["mae"] for s in scores["factoring"][part]]))
        if part != "by_horizon":
            lines.append(("last reading, held", _ORANGE, [s["mae"] for s in scores["held"][part]]))
        for label, colour, errors in lines:
            steps = np.arange(len(errors)) + 1
            axes.plot(steps, np.array(errors, float), ".-", color=colour, label=label)
        top = 1.08 * axes.get_ylim()[1]
        axes.set(title=title, xlabel="steps ahead", ylabel="MAE", ylim=(0, top))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4)


def shown_outages(findings: Findings) -> Any:
    costs = findings.outage_costs
    return np.argsort(-costs)[: min(np.isfinite(costs).sum(), _MOST_BARS)]


def outages(figure: Figure, findings: Findings) -> None:
    axes, shown = figure.subplots(), shown_outages(findings)
    names = [_name(findings, place) for place in findings.model.arrays["sensors"][shown]]
    costs = findings.outage_costs[shown]
    bars = axes.barh(np.arange(len(shown)), costs, color=_BLUE, tick_label=names)
    axes.bar_label(bars, fmt="%+.2g", padding=3)
    axes.set(xlabel="rise in the MAE over all locations", ylim=(len(shown) - 0.4, -0.6))
    axes.margins(x=0.1)


def pruning_history(figure: Figure, findings: Findings) -> None:
    rounds, epochs = map(findings.model.training.stages_of, ("prune", "final"))
    kept, during, after = figure.subplots(1, 3)
    numbers = np.arange(len(rounds)) + 1
    config = findings.model.config
    locations = findings.model.training.whole_locations or config.locations
    sensors = [100 * stage.sensors / locations for stage in rounds]
    columns = [100 * stage.columns / config.width for stage in rounds]
    kept.plot(numbers, sensors, ".-", color=_BLUE, label="sensors")
    kept.plot(numbers, columns, ".-", color=_GREY, label="attention columns")
    kept.set(title="Kept, %", xlabel="pruning round", ylim=(0, 100))
    kept.legend()
    during.plot(numbers, [stage.validation_mae for stage in rounds], ".-", color=_BLUE)
    during.set(title="Validation MAE while pruning", xlabel="pruning round")
    errors = [stage.validation_mae for stage in epochs]
    after.plot(np.arange(len(epochs)) + 1, errors, ".-", color=_BLUE)
    after.set(title="Validation MAE afterwards", xlabel="epoch")
    for axes in (kept, during, after):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

"""The log-log plot of latency against locations."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from harness import published
from harness.tables import by_group, mean_lead
from vipfast.backends.random_model import ARCHITECTURES
from vipfast.files import write_atomically

_STYLES: dict[str, dict[str, Any]] = {
    "ours": {"linewidth": 2.8, "marker": "o", "zorder": 3},
    "peer": {"linewidth": 1.2, "marker": "."},
    "context": {"linewidth": 1.0, "linestyle": "--", "alpha": 0.7},
}


def save_plot(report: dict[str, Any], path: Path) -> None:
    groups = {name: cases for name, cases in by_group(report).items() if name in ARCHITECTURES}
    results = [case["results"] for cases in groups.values() for case in cases]
    roles = {name: result["role"] for by_name in results for name, result in by_name.items()}
    figure = Figure((5.5 * len(groups) + 2, 4.4), layout="constrained")
    legend = {}
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    for axes, (group, cases) in zip(panels, groups.items(), strict=True):
        for colour, (name, role) in enumerate(roles.items()):
            timed = [c for c in cases if "median_ms" in c["results"].get(name, {})]
            points = (
                [c["locations"] for c in timed],
                [c["results"][name]["median_ms"] for c in timed],
            )
            (legend[name],) = axes.plot(*points, color=f"C{colour}", **_STYLES[role])
        if group == "paper":
            for name, times in published.MILLISECONDS.items():
                known = {size: ms for size, ms in times.items() if ms}
                label = f"{name}, published:\n{published.SCALABILITY_HARDWARE} GPU"
                dashes = ":" if name == "VIP" else "-."
                (legend[label],) = axes.plot(
                    *zip(*known.items(), strict=True), "k", ls=dashes, lw=1
                )
        mean = mean_lead(cases, "native")
        title = f"{group}: native is {mean:.1f} times as fast as the best peer" if mean else group
        axes.set(title=title, xscale="log", yscale="log")
        axes.set(xlabel="locations", ylabel="ms a forecast")
        axes.grid(alpha=0.25)
    figure.legend(list(legend.values()), list(legend), loc="outside right center", frameon=False)
    figure.suptitle(f"{report['machine']['description']}; random weights, batch 1, fp32", size=9)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:] or "png", dpi=110)
    write_atomically(path, image.getvalue())

"""A small town's hourly counts, and the faults that its counter at the quay may have."""

import numpy as np
import pandas as pd

from vipfast.errors import collecting_warnings

PEAKS = {"quay": (8, 500), "mall": (13, 300), "ring": (17, 900), "park": (15, 150)}
PEAKS |= {"dock": (7, 200), "hill": (18, 400), "gate": (9, 700)}
SENSORS, DAY = ["quay", "mall", "ring"], 24


def town(start="2025-02-03", days=28, seed=0):
    times, rng = pd.date_range(start, periods=days * DAY, freq="h"), np.random.default_rng(seed)
    busy = np.where(times.day_of_week < 5, 1, 0.5) * rng.lognormal(0, 0.08, days).repeat(DAY)
    means = {
        name: size * busy * (0.05 + np.exp(-(((times.hour - hour) / 2.5) ** 2)))
        for name, (hour, size) in PEAKS.items()
    }
    return pd.DataFrame(
        {name: rng.poisson(mean) for name, mean in means.items()}, times, dtype="f4"
    )


def planted(kind, frame, first):
    frame, own = frame.copy(), frame["quay"]
    faulty = {
        "dead": 0 * own,
        "stuck": 0 * own + 41,
        "level": 5 * own,
        "crossed": frame["ring"].copy(),
        "clock": own.shift(3).bfill(),
        "a code": 0 * own - 999,
        "unit": 60 * own,
        "daily totals": own.groupby(frame.index.date).transform("sum").where(frame.index.hour == 0),
        "running total": 90_000 + own.cumsum(),
    }
    if kind == "crossed":
        frame.loc[frame.index[first:], "ring"] = own[first:]
    frame.loc[frame.index[first:], "quay"] = faulty[kind][first:]
    return frame


def said_by(call, *arguments, **keywords):
    with collecting_warnings() as said:
        result = call(*arguments, **keywords)
    return result, " | ".join(said)

"""The published data sets' clocks and splits, and the paper's studies as settings."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class DataSet:
    start: str | None = None  # for a file without timestamps
    freq: str | None = None
    missing: tuple[float, ...] = ()
    split: tuple[float, ...] = (0.6, 0.2, 0.2)


DATA_SETS = {
    "pems04": DataSet("2018-01-01", "5min", (0,)),
    "pems08": DataSet("2016-07-01", "5min", (0,)),
    "pems-bay": DataSet("2017-01-01", "5min", (0,), (0.7, 0.15, 0.15)),
    "metr-la": DataSet("2012-03-01", "5min", (0,), (0.7, 0.15, 0.15)),
    "aqi": DataSet("2015-01-01", "1h"),
    "la-week": DataSet("2012-03-01", "5min", (), (0.7, 0.15, 0.15)),
}

# The `paper` preset, narrow and short enough to fit PEMS08 in under 2 minutes on one core.
SMALL = {
    **{"value_hidden": 8, "value_width": 8, "location_width": 8, "time_width": 12},
    **{"weekday_width": 4, "heads": 2, "feed_forward": 32, "bridge_rank": 64, "head_width": 128},
    **{"temporal_layers": 1, "spatial_layers": 1, "batch_size": 16, "replay_size": 128},
    **{"pretrain_epochs": 0, "round_epochs": 0.09, "round_growth": 32},
    **{"learning_rate": 0.003, "mask_learning_rate": 0.003, "weight_decay": 0.1},
}


@dataclass(frozen=True)
class Variant:
    settings: dict[str, Any] = field(default_factory=dict)
    sensors: str = "10%"
    select: str = "vip"
    half_pinned: bool = False
    installed: tuple[str, ...] = ()  # sensors that are there already
    history: int = 12


_NO_EXTRAPOLATION, _NO_REPLAY = Variant({"extrapolation": False}), Variant({"replay_weight": 0})
STUDIES = {
    "chance": {"random sensors": Variant(select="random")},
    "comparisons": {
        **{f"{name} sensors": Variant(select=name) for name in ("random", "greedy")},
        "no extrapolation": _NO_EXTRAPOLATION,
        "no replay": _NO_REPLAY,
    },
    "ablation": {
        "no pretraining": Variant({"pretrain_epochs": 0}),
        "no extrapolation": _NO_EXTRAPOLATION,
        "no b regularisation": Variant({"sensor_penalty": 0}),
        "no p regularisation": Variant({"column_penalty": 0}),
        "no replay": _NO_REPLAY,
    },
    "replay": {
        f"{order} replay": Variant({"replay_order": order}) for order in ("random", "inverse")
    },
    "diversity": {
        "L2": Variant({"penalty": "l2"}),
        "elastic net": Variant({"penalty": "elastic"}),
        "no regularisation": Variant({"sensor_penalty": 0, "column_penalty": 0}),
    },
    "selection": {
        **{
            f"{name} sensors": Variant(select=name)
            for name in ("greedy", "max-value", "max-degree", "grid", "genetic", "random")
        },
        "half pinned by max-value": Variant(half_pinned=True),
    },
    "sparsity": {
        f"sparsity {100 - share}%": Variant(sensors=f"{share}%") for share in (25, 50, 75)
    },
}

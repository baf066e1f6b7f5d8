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

# The `paper` preset, shrunk until a fit takes about 20 seconds on one core.
SMALL = {
    **{"value_width": 4, "location_width": 8, "time_width": 2, "weekday_width": 2, "heads": 2},
    **{"feed_forward": 32, "temporal_layers": 1, "spatial_layers": 0, "dropout": 0},
    **{"bridge_rank": 16, "head_width": 32, "sensor_rate": 0.3, "column_rate": 0.15},
    **{"pretrain_epochs": 0.03, "round_epochs": 0.012, "final_epochs": 0.3, "batch_size": 8},
    **{"replay_size": 48, "learning_rate": 0.01, "mask_learning_rate": 0.01},
}


@dataclass(frozen=True)
class Variant:
    settings: dict[str, Any] = field(default_factory=dict)
    sensors: str = "10%"
    select: str = "vip"
    half_pinned: bool = False
    installed: tuple[str, ...] = ()  # sensors that are there already


STUDIES = {
    "ablation": {
        "no pretraining": Variant({"pretrain_epochs": 0}),
        "no extrapolation": Variant({"extrapolation": False}),
        "no b regularisation": Variant({"sensor_penalty": 0}),
        "no p regularisation": Variant({"column_penalty": 0}),
        "no replay": Variant({"replay_weight": 0}),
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
            name: Variant(select=name)
            for name in ("greedy", "max-value", "max-degree", "grid", "genetic", "random")
        },
        "half pinned by max-value": Variant(half_pinned=True),
    },
    "sparsity": {
        f"sparsity {100 - share}%": Variant(sensors=f"{share}%") for share in (25, 50, 75)
    },
}

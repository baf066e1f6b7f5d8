"""Figures from the paper (Liu et al.), for setting beside ours. None was measured by us."""

SCALABILITY_HARDWARE = "NVIDIA B200"
SIZES = (100, 500, 1_000, 5_000, 10_000, 50_000, 100_000)


def _by_size(*values: float | None) -> dict[int, float | None]:
    return dict(zip(SIZES, values, strict=True))


# The paper labels these "MB". They are millions of parameters.
PARAMETERS = {
    "VIP": _by_size(0.68, 1.09, 1.64, 7.88, 20.18, 298.59, 1096.59),
    "GinAR": _by_size(0.67, 2.02, 4.61, 61.29, 222.14, 5108.94, 20217.44),
}
# None is out of memory.
MILLISECONDS = {
    "VIP": _by_size(3.47, 3.53, 4.35, 4.35, 6.08, 53.86, 188.6),
    "GinAR": _by_size(75.1, 141.4, 328.9, 10086.76, None, None, None),
}

# MAE, RMSE and MAPE at 10% of the sensors. The best baseline is taken column by column.
ACCURACY = {
    "pems04": {"VIP": (22.93, 38.26, 16.06), "best baseline": (27.89, 42.31, 18.06)},
    "pems08": {
        "VIP": (18.59, 31.51, 12.63),
        "VIP without pretraining": (19.87, 32.73, 13.19),
        "best baseline": (24.31, 38.27, 15.32),
    },
    "pems-bay": {"VIP": (2.38, 4.76, 5.64), "best baseline": (2.67, 6.30, 6.70)},
    "metr-la": {"VIP": (3.64, 7.68, 10.94), "best baseline": (3.78, 7.79, 11.20)},
    "aqi": {"VIP": (15.89, 29.22, 35.01), "best baseline": (16.71, 30.97, 36.30)},
}
# MAE on PEMS08. The paper pairs the selection baselines with GinAR, and we with VIP's network.
STUDY_MAE = {
    "VIP": 18.59,
    "no pretraining": 19.87,
    "no extrapolation": 21.19,
    "no b regularisation": 19.22,
    "no p regularisation": 18.93,
    "no replay": 19.20,
    "random replay": 19.47,
    "inverse replay": 20.56,
    "L2": 19.19,
    "elastic net": 19.07,
    "no regularisation": 20.25,
    "max-degree sensors": 24.89,
    "max-value sensors": 24.59,
    "grid sensors": 24.70,
    "genetic sensors": 26.98,
    "half pinned by max-value": 18.62,
}
STUDY_MAE_WITHOUT_PRETRAINING = {
    "VIP": 19.87,
    "no extrapolation": 22.10,
    "no b regularisation": 20.63,
    "no p regularisation": 20.77,
    "no replay": 20.61,
    "random replay": 20.47,
    "inverse replay": 21.68,
} | {label: mae for label, mae in STUDY_MAE.items() if label.endswith(" sensors")}
STUDY_JACCARD_PERCENT = {"VIP": 2.8, "L2": 2.3, "elastic net": 2.4, "no regularisation": 1.5}

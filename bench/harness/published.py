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

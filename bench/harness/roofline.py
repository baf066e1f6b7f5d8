"""What each GPU kernel must at least do, and how fast the GPU could do that."""

from dataclasses import dataclass
from functools import cache, partial

import torch
from triton.testing import do_bench

from harness.emulation import EMULATED
from vipfast.baked.config import FEATURES, Config

# Past any cache, and enough to near the peak. The stand-in has neither.
_COPIED_BYTES, _MATRIX_SIDE = (1 << 20, 32) if EMULATED else (512 << 20, 4096)
_FLOAT = 4


@dataclass(frozen=True)
class Work:
    """For one window. Weights whose size does not grow with the network are left out."""

    multiply_adds: int  # in matrix products, without the tiles' padding
    window_bytes: int  # read and written
    table_bytes: int = 0  # read once for the whole batch


def work_of(config: Config, storage_bytes: int) -> dict[str, Work]:
    """By the names of the pipeline's steps. `storage_bytes` is 2 in fp16."""
    n, m, q, head = config.locations, config.sensors, config.width, config.head_width
    tokens, hidden, attended = m * config.tokens, config.feed_forward, config.key_width + q
    projected, rank = 2 * config.key_width + q, config.profile_rank * config.seasonal
    token_bytes, summary_bytes = _FLOAT * tokens * q, _FLOAT * m * config.summary_width
    stored = storage_bytes * tokens
    features = config.token_steps * FEATURES
    embedding = features * config.value_hidden
    embedding += (config.value_hidden or features) * config.value_width
    by_location = rank + config.location_width * config.seasonal + 3
    by_location += config.seasonal + config.own_path + config.network_term + config.level_gain
    work = {
        "input stage": Work(
            tokens * embedding + m * rank * config.history,
            _FLOAT * m * config.history * (1 + config.own_path) + token_bytes,
            _FLOAT * m * (rank + config.embedding_steps * config.location_width),
        ),
        "projection": Work(tokens * q * projected, token_bytes + stored * projected),
        "temporal attention": Work(tokens * attended * config.tokens, stored * (projected + q)),
        "spatial attention": Work(tokens * attended * m, stored * (projected + q)),
        "output projection": Work(tokens * q * q, 2 * token_bytes + stored * q),
        "expansion": Work(tokens * q * hidden, token_bytes + stored * hidden),
        "contraction": Work(tokens * q * hidden, 2 * token_bytes + stored * hidden),
        "feed-forward": Work(tokens * q * (q + 2 * hidden), 2 * token_bytes + stored * q),
        "summary": Work(tokens * q * config.summary_width, token_bytes + summary_bytes),
        "network summary": Work(m * head * config.network_term, _FLOAT * m * head),
        "dense bridge": Work(
            n * m * (config.dense_rank + head),
            _FLOAT * (m + n) * head,
            storage_bytes * (m + n) * config.dense_rank,
        ),
        "extrapolation": Work(
            n
            * (head * (config.context_width + head + config.outputs) + rank * (config.horizon + 1))
            + config.links * head
            + m * config.own_path * config.history * config.horizon,
            summary_bytes + _FLOAT * n * (config.horizon + head * bool(config.dense_rank)),
            _FLOAT * (n * by_location + 2 * config.links),
        ),
    }
    fused = "projection", "temporal attention", "feed-forward", "summary", "network summary"
    multiply_adds = sum(work[name].multiply_adds for name in fused)
    return work | {"encoder": Work(multiply_adds, token_bytes + summary_bytes)}


@dataclass(frozen=True)
class Roof:
    """Measured on the current GPU, by a plain copy and by cuBLAS."""

    bytes_a_second: float
    operations_a_second: dict[str, float]  # for "ieee", "tf32x3" and "fp16"

    def shares(self, work: Work, batch: int, products: str, seconds: float) -> tuple[float, float]:
        """Of the bandwidth, and of the peak for that way to multiply."""
        moved = (batch * work.window_bytes + work.table_bytes) / seconds
        computed = 2 * batch * work.multiply_adds / seconds
        return moved / self.bytes_a_second, computed / self.operations_a_second[products]


@cache
def measure_roof() -> Roof:
    source, target = torch.randn((2, _COPIED_BYTES // _FLOAT), device="cuda")
    seconds = do_bench(partial(target.copy_, source), return_mode="min") / 1e3
    peaks = {
        "ieee": _peak(torch.float32, "highest"),
        "tf32x3": _peak(torch.float32, "high") / 3,
        "fp16": _peak(torch.float16, "highest"),
    }
    return Roof(2 * _COPIED_BYTES / seconds, peaks)


def _peak(dtype: torch.dtype, precision: str) -> float:
    matrix = torch.randn((_MATRIX_SIDE, _MATRIX_SIDE), dtype=dtype, device="cuda")
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        milliseconds = do_bench(partial(torch.mm, matrix, matrix), return_mode="min")
    finally:
        torch.set_float32_matmul_precision(before)
    return 2 * _MATRIX_SIDE**3 / (milliseconds / 1e3)

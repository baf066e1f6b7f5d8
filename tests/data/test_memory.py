"""What cannot fit is refused before it is read."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast import VipfastError
from vipfast.data import limits
from vipfast.data.formats import text
from vipfast.host.memory import free_memory

ROWS = 300_000


@pytest.fixture(scope="module")
def long_table():
    times = pd.date_range("2024", periods=ROWS // 100, freq="h").astype(str).repeat(100)
    values = np.random.default_rng(0).integers(99, size=ROWS)
    return pd.DataFrame({"time": times, "id": np.arange(ROWS) % 100, "value": values})


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_a_table_that_memory_cannot_hold(suffix, long_table, tmp_path, monkeypatch):
    path = tmp_path / f"long.{suffix}"
    (long_table.to_parquet if suffix == "parquet" else long_table.to_csv)(path, index=False)
    monkeypatch.setattr(text, "_CHUNK", 1 << 16)
    monkeypatch.setattr(limits, "SMALL_BYTES", 1 << 20)
    assert vipfast.read(path).values.size == ROWS
    monkeypatch.setattr(limits, "free_memory", lambda: 4e6)
    tracemalloc.start()
    try:
        with pytest.raises(VipfastError, match="GB of memory"):
            vipfast.read(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_more_rows_than_a_clock_can_have(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 1000)
    wide = pd.DataFrame({"time": pd.date_range("2024", periods=5000, freq="h"), "a": 0})
    wide.to_csv(tmp_path / "wide.csv.gz", index=False)
    wide.to_parquet(tmp_path / "wide.parquet")
    np.savez_compressed(tmp_path / "array.npz", np.zeros((5000, 1), "u1"))
    for path in tmp_path.iterdir():
        with pytest.raises(VipfastError, match="more than 1,000 rows"):
            vipfast.read(path)


def test_free_memory_is_the_least_of_the_limits(tmp_path):
    def put(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)

    assert free_memory(tmp_path) == math.inf
    put("proc/meminfo", "MemTotal: 99 kB\nMemAvailable:   9 kB\nSwapFree: 1 kB\n")
    put("proc/self/status", "VmSize:\t 2 kB\nVmRSS:\t 1 kB\nVmData:\t 1 kB\n")
    put("proc/self/limits", "Max data size  unlimited  unlimited  bytes\n")
    assert free_memory(tmp_path) == 10240
    put("proc/self/limits", "Max address space   8048   unlimited   bytes\n")
    assert free_memory(tmp_path) == 6000
    put("proc/self/cgroup", "0::/job\n")
    put("sys/fs/cgroup/job/memory.max", "max\n")
    put("sys/fs/cgroup/memory.max", "5024\n")
    assert free_memory(tmp_path) == 4000

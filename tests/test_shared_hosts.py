import math
import os
import threading
import time

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import vipfast
from vipfast.backends import onnx_runtime
from vipfast.host import cores, crowding, sharing


@pytest.fixture
def host(monkeypatch):
    """Eight cores under a quota of 2.5, and a user who has set nothing."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(cores, "cpu_quota", lambda: 2.5)
    previous = torch.get_num_threads()
    torch.set_num_threads(8)
    with threadpool_limits(8, "blas"):
        yield
    torch.set_num_threads(previous)


def version_1(quota):
    return {"cpu/cpu.cfs_quota_us": f"{quota}\n", "cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ("0::/a", {"b/cpu.max": "100000 100000"}, math.inf),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1f", version_1(50_000), 0.5),
        ("2:cpu,cpuacct:/", version_1(-1), math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_quota_is_the_tightest_of_the_groups_above(tmp_path, membership, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(("variable", "expected"), [("", 2), ("x", 2), ("0", 2), ("6,1", 6)])
def test_the_default_count_keeps_to_the_quota_unless_the_user_names_one(
    host, monkeypatch, variable, expected
):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert (cores.thread_count(None), cores.thread_count(5)) == (expected, 5)


def counts():
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return torch.get_num_threads(), blas


def test_a_long_job_keeps_to_the_quota_and_puts_the_counts_back(host):
    before = counts()
    with sharing.fair_share():
        assert counts() == (2, {2})
    assert counts() == before


def test_a_count_that_the_program_gave_pytorch_stays(host, compact_file):
    assert vipfast.load(compact_file, "torch")._backend.threads == 2
    torch.set_num_threads(3)
    assert vipfast.load(compact_file, "torch")._backend.threads == 3
    with sharing.fair_share():
        assert torch.get_num_threads() == 3


@pytest.fixture
def idle_team(host, monkeypatch):
    """Is set while a team is held. Other processes take `idle_team.others` of the eight cores."""
    if not sharing._gnu_openmp():
        pytest.skip("PyTorch does not use GNU OpenMP here")
    held, hold = threading.Event(), sharing._hold_idle_team

    def recorded(openmp, release):
        held.set()
        hold(openmp, release)
        held.clear()

    monkeypatch.setattr(sharing, "_watch", sharing._Watch())
    monkeypatch.setattr(sharing, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(sharing, "_LINGER_SECONDS", 0)
    monkeypatch.setattr(sharing, "_hold_idle_team", recorded)
    monkeypatch.setattr(crowding, "_others_seconds", lambda: held.others * time.monotonic())
    held.others = 0
    return held


def test_openmp_is_quietened_only_while_the_cores_are_crowded(idle_team):
    values = torch.randn(1 << 18, generator=torch.Generator().manual_seed(0))
    with sharing.torch_threads(2):
        expected = values.sum()
        assert not idle_team.wait(0.2)
        idle_team.others = 7
        assert idle_team.wait(60)
        assert (torch.get_num_threads(), values.sum()) == (2, expected)
    sharing._watch.thread.join(60)
    for _ in range(6000):
        time.sleep(0.01 * idle_team.is_set())
    assert not idle_team.is_set()


def test_a_wait_policy_of_the_users_is_left_alone(idle_team, monkeypatch):
    monkeypatch.setenv("OMP_WAIT_POLICY", "active")
    idle_team.others = 7
    with sharing.torch_threads(2):
        assert not idle_team.wait(0.2)


def test_the_time_of_others_is_that_of_our_cores_less_our_own(host, monkeypatch, tmp_path):
    rows = ["cpu 9 9 9 9 9 9 9", "cpu0 100 20 30 999 999 40 10", "cpu9 5 5 5 5 5 5 5"]
    (tmp_path / "stat").write_text("\n".join([*rows, "procs_running 2"]))
    monkeypatch.setattr(crowding, "_STAT", tmp_path / "stat")
    monkeypatch.setattr(time, "process_time", lambda: 0.5)
    assert crowding._others_seconds() == 200 / os.sysconf("SC_CLK_TCK") - 0.5
    assert not crowding.nothing_else_runs()
    monkeypatch.setattr(crowding, "_STAT", tmp_path / "none")
    assert crowding.nothing_else_runs()
    assert not crowding.crowded(8, 0.01)


@pytest.mark.parametrize(("others", "threads", "spins"), [(7, None, 0), (3, None, 1), (7, 2, 1)])
def test_onnx_runtime_does_not_spin_on_a_crowded_host(
    host, monkeypatch, compact_file, others, threads, spins
):
    monkeypatch.setattr(onnx_runtime, "nothing_else_runs", lambda: False)
    monkeypatch.setattr(crowding, "_others_seconds", lambda: others * time.monotonic())
    options = vipfast.load(compact_file, "onnx", threads)._backend.session.get_session_options()
    if spins:
        with pytest.raises(RuntimeError, match="does not have configuration"):
            options.get_session_config_entry("session.intra_op.allow_spinning")
    else:
        assert options.get_session_config_entry("session.intra_op.allow_spinning") == "0"

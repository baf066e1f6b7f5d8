import math
import os

import pytest
import torch
from helpers import QUICK, quick_fit, run_python
from threadpoolctl import threadpool_info, threadpool_limits
from torch.optim.optimizer import register_optimizer_step_post_hook

import vipfast
from vipfast.host import cores, sharing


@pytest.fixture
def host(monkeypatch):
    """Eight cores under a quota of 2.5, and a user who has set nothing."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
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


@pytest.mark.parametrize(("head_width", "threads"), [(16, 1), (1024, 2)])
def test_only_a_large_step_takes_more_than_one_thread(host, survey, head_width, threads):
    class FirstStep(Exception):
        pass

    def stop(*_):
        raise FirstStep(torch.get_num_threads())

    with register_optimizer_step_post_hook(stop), pytest.raises(FirstStep) as step:
        quick_fit(survey, settings=QUICK | {"head_width": head_width, "batch_size": 32})
    assert (*step.value.args, torch.get_num_threads()) == (threads, 8)


LOADS_PYTORCH = """
import sys, vipfast
from vipfast.cli import main
if sys.argv[1] == "load":
    vipfast.load(sys.argv[2], "torch", 2).warm_up()
else:
    main(sys.argv[1:])
assert "torch" in sys.modules
"""


@pytest.mark.skipif(not sharing.openmp_entry(), reason="PyTorch does not use GNU OpenMP here")
@pytest.mark.parametrize(
    ("use", "users_policy", "sleeps"),
    [("fit", None, True), ("fit", "active", False), ("load", None, False)],
)
def test_only_a_command_that_trains_changes_how_threads_wait(
    use, users_policy, sleeps, survey, compact_file, tmp_path
):
    survey.to_frame().to_csv(tmp_path / "survey.csv")
    # The unknown setting ends the fit as soon as PyTorch has loaded.
    fit = "fit", tmp_path / "survey.csv", "--out", tmp_path / "m.vip", "--set", "unknown=1"
    unset = "OMP_WAIT_POLICY", "GOMP_SPINCOUNT"
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["OMP_DISPLAY_ENV"] = "verbose"
    if users_policy:
        environment["OMP_WAIT_POLICY"] = users_policy
    result = run_python(
        LOADS_PYTORCH, *(fit if use == "fit" else (use, compact_file)), env=environment
    )
    assert "GOMP_SPINCOUNT" in result.stderr
    assert ("GOMP_SPINCOUNT = '0'" in result.stderr) == sleeps

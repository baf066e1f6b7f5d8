import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import TOLERANCE, run_python
from torch.utils.flop_counter import FlopCounterMode

import scalability
import vipfast
from harness import published, tables
from harness.contenders import OWN_PRECISION, Contender, Job, contenders
from harness.counting import parameters
from harness.race import Limits, race
from harness.torch_peers import Literal
from harness.worker import workers_for
from vipfast.backends.native import instruction_sets
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.reference import Reference

SCRIPT = Path(__file__).parents[2] / "bench" / "scalability.py"


def test_the_script_writes_tables_json_a_plot_and_models(tmp_path):
    arguments = ["--sizes", "30", "--only", "native", "--save-models", "models", "--json", "r.json"]
    result = subprocess.run(
        [sys.executable, SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert all(text in result.stdout for text in ("random", "published, on an NVIDIA B200"))
    cases = json.loads((tmp_path / "r.json").read_text())["cases"]
    assert [case["results"]["native"]["difference"] < TOLERANCE for case in cases] == [True, True]
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert len(vipfast.load(tmp_path / "models" / "paper-30.vip").sensors) == 3


@pytest.mark.skipif(len(instruction_sets()) < 2, reason="there is nothing narrower to force")
def test_forcing_reaches_pytorch_and_leaves_out_a_peer_with_no_switch(tmp_path):
    arguments = ["--presets=compact", "--sizes=30", "--only=native,onnxruntime", "--isa=baseline"]
    result = subprocess.run(
        [sys.executable, SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert "baseline forced" in result.stdout, result.stderr
    assert "onnxruntime left out: it has no switch" in result.stdout
    script = """
from harness.forcing import force
force("baseline")
import torch
print(torch.backends.cpu.get_cpu_capability())
"""
    environment = os.environ | {"PYTHONPATH": str(SCRIPT.parent)}
    assert run_python(script, env=environment).stdout == "DEFAULT\n"


def test_the_headline_runs_from_the_weakest_cpu_to_the_best():
    def report(name, peer_ms):
        ours = {"role": "ours", "device": "cpu", "difference": 0, "median_ms": 2, "cold": False}
        ours |= {"precision": "fp32", "threads": 1}
        results = {"native": ours, "torch": ours | {"role": "peer", "median_ms": peer_ms}}
        cases = [{"group": g, "results": results} for g in ("compact", "paper", tables.A_MILLION)]
        return {"machine": {"description": name}, "cases": cases}

    reports = {"a": report("a", 16), "b": report("b", 6), "c": report("c", 10)}
    assert tables.weakest_first(reports) == ["b", "c", "a"]
    assert "| `compact` on b | 3.00 | 3.00 | 3.00 | 2.00 |" in tables.headline([reports["b"]])


@pytest.mark.parametrize("n", [100, 1000, 5000])
def test_the_growing_terms_leave_the_papers_own_constant(n):
    counted = parameters(random_model("paper", n))
    growing = (counted["embeddings"] + counted["bridge"]) / 1e6
    assert published.PARAMETERS["VIP"][n] - growing == pytest.approx(0.585, abs=0.006)


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_operations_agree_with_pytorchs_counter(preset):
    heads = 4 if preset == "paper" else 2
    model = random_model(preset, 200, key_widths=(6,) * heads)  # equal, so that nothing is padded
    values, last = random_inputs(model.config, 1)
    inputs, reference = (torch.tensor(values), torch.tensor(last.view("i8"))), Reference(model)
    with FlopCounterMode(display=False) as counter:
        expected = reference.forward(*inputs)
    # PyTorch counts no embedding bag, and the reference folds the location's term ahead of time.
    config = model.config
    uncounted = (
        2 * config.head_width * (config.links + 200 * config.location_width * config.seasonal)
    )
    assert config.operations() == pytest.approx(counter.get_total_flops() + uncounted, rel=0.005)
    torch.testing.assert_close(Literal(model).forward(*inputs), expected, atol=5e-3, rtol=0)


def wrong(job):
    model = vipfast.load(job.path, "native")
    run = model._backend.run
    model._backend.run = lambda *inputs: run(*inputs) + 1
    return model


def endless(job):
    model = vipfast.load(job.path, "native")
    model._backend.run = lambda *_: time.sleep(3600)
    return model


def killed(job):
    os.kill(os.getpid(), signal.SIGKILL)


def test_wrong_slow_and_killed_contenders_are_reported_and_never_counted(compact_file):
    rivals = [Contender("wrong", "peer", wrong), Contender("killed", "peer", killed)]
    entrants = *contenders()[:2], *rivals, Contender("endless", "context", endless)
    with workers_for(entrants, 1) as workers:
        ((_, results),) = race(workers, Job(compact_file, 1, 1), 10.0, Limits(context=0.1), print)
    failures = {name: result["failure"] for name, result in results.items() if "failure" in result}
    assert failures == {
        "wrong": "wrong by 1e-01",
        "killed": "out of memory",
        "endless": "out of time",
    }
    assert tables.lead({"results": results}, "native")[0] == "torch"


def failing_unless_on(threads, job):
    if job.threads != threads:
        raise vipfast.VipfastError("not on so many threads")
    return vipfast.load(job.path, "native")


def test_a_peer_gets_the_better_of_one_thread_and_all_and_ours_does_not(compact_file):
    entrants = [
        Contender(f"{role} {threads}", role, partial(failing_unless_on, threads))
        for role, threads in (("peer", 1), ("peer", 2), ("ours", 1))
    ]
    with workers_for(entrants, 2) as workers:
        ((_, results),) = race(workers, Job(compact_file, 1, 2), 10.0, Limits(), print)
    assert [result.get("threads") for result in results.values()] == [1, 2, None]
    assert tables.time_cell(results["peer 1"], 2).endswith("†")


def test_a_librarys_own_precision_is_shown_with_its_error_and_is_no_peer(compact_file):
    rounding = Contender("rounding", "context", wrong, precision=OWN_PRECISION)
    with workers_for([*contenders()[:2], rounding], 1) as workers:
        ((_, results),) = race(workers, Job(compact_file, 1, 1), 10.0, Limits(), print)
    assert results["rounding"]["difference"] == pytest.approx(0.1, rel=0.01)
    assert tables.lead({"results": results}, "native")[0] == "torch"


@pytest.fixture
def small_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VIPFAST_ISA", "")  # which the script sets
    monkeypatch.setattr(sys, "argv", ["scalability.py", "--presets=compact", "--sizes=20,30"])
    monkeypatch.setattr(scalability, "contenders", lambda: contenders()[:2])


@pytest.mark.usefixtures("small_run")
def test_one_of_ours_that_does_not_load_fails_the_run_and_is_not_recorded(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["scalability.py", "--record"])
    monkeypatch.setattr(
        scalability, "plan_cases", lambda _: [scalability.Case("compact", locations=20)]
    )
    monkeypatch.setattr(scalability, "SPEED_RESULTS", Path("records"))
    absent = Contender("absent", "ours", partial(failing_unless_on, 0))
    monkeypatch.setattr(scalability, "contenders", lambda: [*contenders()[:2], absent])
    assert scalability.main() == 1
    assert "error: absent unavailable: not on so many threads" in capsys.readouterr().err
    assert (Path("scalability.json").exists(), list(Path("records").iterdir())) == (True, [])


@pytest.mark.usefixtures("small_run")
def test_an_interrupted_run_keeps_the_sizes_that_it_finished(monkeypatch):
    def interrupted_at_the_second(preset, locations):
        if locations == 30:
            raise KeyboardInterrupt
        return random_model(preset, locations)

    monkeypatch.setattr(scalability, "random_model", interrupted_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        scalability.main()
    (case,) = json.loads(Path("scalability.json").read_text())["cases"]
    assert (case["locations"], list(case["results"])) == (20, ["native", "torch"])

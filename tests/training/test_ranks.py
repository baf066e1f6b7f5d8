import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from helpers import QUICK, SEED, SMALL_PAPER, run_python, same_arrays

import vipfast

RANK_SCRIPT = """
import json, os, sys
import torch, vipfast
from vipfast.data.synthetic import road_network
folder, preset, settings, seed = sys.argv[1], sys.argv[2], json.loads(sys.argv[3]), int(sys.argv[4])
name, clip, steps = os.environ.get("RANK", "alone"), torch.nn.utils.clip_grad_norm_, []

def keep_gradient(parameters, limit):
    parameters = list(parameters)
    steps.append(torch.cat([p.grad.flatten() for p in parameters if p.grad is not None]))
    clip(parameters, limit)

torch.nn.utils.clip_grad_norm_ = keep_gradient
vipfast.fit(road_network(13, 4), 3, preset, seed, settings=settings).save(f"{folder}/{name}.vip")
torch.save(steps[0], f"{folder}/{name}.gradient")
"""


def torchrun(*arguments):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(
        [*launcher, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.seeds
@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("compact", QUICK),
        ("compact", QUICK | {"candidates": 0, "sensor_ranking": "hidden_error"}),
        ("paper", SMALL_PAPER | {"dropout": 0}),
    ],
    ids=["compact", "hidden_error", "paper"],
)
def test_two_ranks_end_with_the_same_masks_and_weights(preset, settings, tmp_path):
    (tmp_path / "rank.py").write_text(RANK_SCRIPT)
    torchrun(tmp_path / "rank.py", tmp_path, preset, json.dumps(settings), SEED)
    assert same_arrays(*(vipfast.load(tmp_path / f"{rank}.vip") for rank in (0, 1)))
    if preset == "paper":
        # With nothing drawn per rank, sharing a batch changes only a gradient's rounding. Adam
        # magnifies that step by step, so the first step is compared, and not the end.
        run_python(RANK_SCRIPT, tmp_path, preset, json.dumps(settings), SEED)
        shared, alone = (torch.load(tmp_path / f"{name}.gradient") for name in (0, "alone"))
        assert (shared - alone).norm() < 1e-3 * alone.norm()


def test_the_command_runs_under_torchrun_and_writes_once(survey, tmp_path):
    survey.to_frame().to_csv(tmp_path / "s.csv")
    flags = [f"--set={key}={value}" for key, value in QUICK.items()]
    result = torchrun(
        "-m", "vipfast", "--", "fit", tmp_path / "s.csv", "--out", tmp_path / "m.vip", *flags
    )
    assert result.stdout.count("sensor count") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.vip", "s.csv"]

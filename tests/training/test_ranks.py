import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from helpers import QUICK, SEED, SMALL_PAPER, quick_fit, same_arrays

import vipfast

RANK_SCRIPT = """
import json, os, sys
import vipfast
from vipfast.data.synthetic import road_network
preset, settings, seed = sys.argv[2], json.loads(sys.argv[3]), int(sys.argv[4])
model = vipfast.fit(road_network(13, 4), 3, preset, seed, settings=settings)
model.save(f"{sys.argv[1]}/rank{os.environ['RANK']}.vip")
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


@pytest.mark.parametrize(
    ("preset", "settings"),
    [("compact", QUICK), ("paper", SMALL_PAPER | {"dropout": 0})],
    ids=["compact", "paper"],
)
def test_two_ranks_end_with_the_same_masks_and_weights(preset, settings, survey, tmp_path):
    (tmp_path / "rank.py").write_text(RANK_SCRIPT)
    torchrun(tmp_path / "rank.py", tmp_path, preset, json.dumps(settings), SEED)
    first, second = (vipfast.load(tmp_path / f"rank{rank}.vip") for rank in (0, 1))
    assert same_arrays(first, second)
    if preset == "paper":  # with nothing drawn per rank, sharing a batch changes only the rounding
        alone = quick_fit(survey, preset=preset, settings=settings)
        assert alone.sensors == first.sensors
        np.testing.assert_allclose(alone.predict(survey), first.predict(survey), atol=0.05)


def test_the_command_runs_under_torchrun_and_writes_once(survey, tmp_path):
    survey.to_frame().to_csv(tmp_path / "s.csv")
    flags = [f"--set={key}={value}" for key, value in QUICK.items()]
    result = torchrun(
        "-m", "vipfast", "--", "fit", tmp_path / "s.csv", "--out", tmp_path / "m.vip", *flags
    )
    assert result.stdout.count("sensor count") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.vip", "s.csv"]

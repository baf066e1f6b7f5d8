"""Run by `make test-wheel`, on a wheel built with Clang and installed the lean way."""

import io
import json
import os
import re
import site
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast._native import instruction_sets
from vipfast.backends.random_model import random_inputs

LEAN = Path(os.environ["VIPFAST_LEAN_VENV"])
KEPT = Path(__file__).parents[1] / "released" / "kept"
MODEL, SURVEY, RECENT = (KEPT / n for n in ("format-1-compact.vip", "survey.csv", "recent.csv"))


@pytest.fixture
def run(tmp_path):
    def run(program, *arguments, status=0, **environment):
        result = subprocess.run(
            [LEAN / "bin" / program, *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": ""} | environment,
            timeout=600,
        )
        assert result.returncode == status, result.stderr
        return result

    return run


def test_it_is_a_clang_build_with_only_numpy_and_safetensors():
    (packages,) = LEAN.glob("lib/python*/site-packages")
    names = {path.name.partition("-")[0] for path in packages.glob("*.dist-info")}
    assert names - {"pip", "setuptools"} == {"numpy", "safetensors", "vipfast"}
    assert b"clang version" in next(packages.glob("vipfast/_native*.so")).read_bytes()


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_load_and_run(preset, run, tmp_path):
    path = KEPT / f"format-1-{preset}.vip"
    reference = vipfast.load(path, "torch")
    values, last = random_inputs(reference._model.config, 3)
    np.savez(tmp_path / "in.npz", values=values, last=last)
    script = (
        "import sys, numpy as np, vipfast;"
        "np.save('out', vipfast.load(sys.argv[1]).run(**np.load('in.npz')))"
    )
    assert run("python", "-c", script, path).stderr == ""
    np.testing.assert_allclose(
        np.load(tmp_path / "out.npy"), reference.run(values, last), atol=2e-3
    )


def test_doctor_and_inspect(run):
    report = run("vipfast", "doctor").stdout
    assert re.findall(r"native \((\w+)\) +works", report) == instruction_sets()
    assert re.search(r"torch \(cpu\) +unavailable: cannot import torch", report)
    described = json.loads(run("vipfast", "inspect", MODEL, "--json").stdout)
    assert described["sensors"] == vipfast.load(MODEL).sensors


@pytest.mark.parametrize(
    "arguments",
    [
        ("fit", SURVEY, "--out", "m.vip"),
        ("plan", SURVEY),
        ("demo",),
        ("predict", MODEL, RECENT),
        ("evaluate", MODEL, SURVEY),
        ("report", MODEL, SURVEY, "--out", "r.html"),
        ("inspect", SURVEY),
    ],
    ids=lambda arguments: arguments[0],
)
def test_the_other_commands_say_what_to_install(arguments, run, tmp_path):
    (message,) = run("vipfast", *arguments, status=1).stderr.splitlines()
    assert re.search(r"pip install .*'pandas>=.*'torch>=", message)
    assert "numpy" not in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "call", ["fit(None)", "plan(None)", "read('s.csv')", f"load('{MODEL}').predict(None)"]
)
def test_so_do_the_other_functions(call, run):
    error = run("python", "-c", f"from vipfast import *; {call}", status=1).stderr
    assert re.search(r"VipfastError: .*pip install .*'torch>=", error)


@pytest.mark.parametrize("preset", ["compact", "paper"])
@pytest.mark.parametrize("isa", instruction_sets())
def test_predict_on_every_instruction_set(preset, isa, run):
    # The lean install comes first, so it lends only its dependencies.
    paths = [*LEAN.glob("lib/python*/site-packages"), *site.getsitepackages()]
    environment = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "VIPFAST_ISA": isa}
    where = run("python", "-c", "import vipfast._native as n; print(n.__file__)", **environment)
    assert Path(where.stdout).is_relative_to(LEAN)
    arguments = "predict", KEPT / f"format-1-{preset}.vip", RECENT, "--backend", "native"
    printed = io.StringIO(run("vipfast", *arguments, **environment).stdout)
    forecast, expected = (
        pd.read_csv(file, index_col=0) for file in (printed, KEPT / f"format-1-{preset}.csv")
    )
    pd.testing.assert_frame_equal(forecast, expected, atol=1e-3, rtol=0)

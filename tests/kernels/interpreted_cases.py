"""Run by test_interpreter.py in a process of their own, with TRITON_INTERPRET=1."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from baking import BRIDGES, bake_and_check
from helpers import (
    AWKWARD_MODELS,
    TOLERANCE,
    assert_fills_out,
    assert_subsets_agree,
    awkward_inputs,
    error_of,
    forecaster,
    model_name,
    quick_fit,
    unchecked_triton,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import vipfast
from vipfast import backends
from vipfast.backends import self_check
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.cli import doctor, main
from vipfast.kernels import input_stage, runner
from vipfast.kernels.checks import kernel_errors
from vipfast.kernels.launch import Launch, Target
from vipfast.kernels.tiles import gelu

CPU = torch.device("cpu")
TARGETS = st.builds(Target, st.sampled_from([75, 80]), st.sampled_from([1, 5, 108]))


# The interpreter takes seconds for each sensor of the whole paper network.
PAPER_CASES = [
    ("paper", 7, 1, {}),
    ("paper", 3, 3, {"key_widths": (38, 0, 1, 10), "temporal_layers": 1, "spatial_layers": 1}),
    ("paper", 70, 35, {"history": 1, "temporal_layers": 0, "spatial_layers": 1}),
]


@pytest.mark.parametrize(
    "case", [c for c in AWKWARD_MODELS if c[0] == "compact"] + PAPER_CASES, ids=model_name
)
def test_awkward_models(case):
    model = random_model(*case[:3], **case[3])
    batch = 2 if case[0] == "compact" else 1
    assert (
        error_of(unchecked_triton(model), model, *awkward_inputs(model.config, batch)) < TOLERANCE
    )


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_a_loaded_model_matches_torch(preset, survey, tmp_path, request):
    request.getfixturevalue(preset).save(tmp_path / "m.vip")
    ours, theirs = (vipfast.load(tmp_path / "m.vip", name) for name in ("triton", "torch"))
    assert (ours.backend, "interpreter" in repr(ours)) == ("triton", True)
    difference = ours.predict(survey) - theirs.predict(survey)
    assert np.abs(difference.to_numpy()).max() < TOLERANCE * np.nanstd(survey.values)


def test_subsets():
    assert_subsets_agree(forecaster(random_model("compact", 11, 4, dense_rank=3), "triton"))


@pytest.mark.parametrize(("preset", "overrides"), BRIDGES)
def test_the_masked_network_agrees_with_triton(preset, overrides):
    fewer_layers = {"temporal_layers": 1, "spatial_layers": int(preset == "paper")}
    bake_and_check(
        preset, overrides | fewer_layers, 7, 2, True, lambda model: [unchecked_triton(model)]
    )


def test_pems08(real_data, tmp_path):
    folder = real_data / "pems08"
    data = vipfast.read(folder / "flow.npz", start="2016-07-01", freq="5min", missing=0)
    quick_fit(data, 17, {"round_epochs": 0, "final_epochs": 0.1}).save(tmp_path / "m.vip")
    ours, theirs = (vipfast.load(tmp_path / "m.vip", name) for name in ("triton", "torch"))
    difference = ours.predict(data) - theirs.predict(data)
    assert np.abs(difference.to_numpy()).max() < TOLERANCE * np.nanstd(data.values)


@settings(max_examples=6)
@given(sizes=st.lists(st.integers(1, 40), min_size=7, max_size=7), target=TARGETS)
def test_each_kernel_on_any_shape(sizes, target):
    n, history, horizon, hidden, head_width, rank, values = sizes
    model = random_model(
        "compact",
        n,
        1 + n // 5,
        history=1 + history % 7,
        horizon=horizon,
        feed_forward=hidden,
        head_width=head_width,
        profile_rank=rank,
        location_width=2 * values,
        key_widths=(rank % 9, hidden % 9),
        spatial_layers=1,
        dense_rank=n % 3,
    )
    errors = kernel_errors(runner.Runner(model, CPU, torch.float32, target=target), model)
    assert len(errors) == (8 if model.config.width <= 32 else 10) + bool(n % 3)
    assert all(error < TOLERANCE for error in errors.values()), errors


@settings(max_examples=12)
@given(sizes=st.lists(st.integers(1, 70), min_size=7, max_size=7), target=TARGETS)
def test_the_short_encoder_on_any_shape(sizes, target):
    m, history, hidden, head_width, heads, width, switches = sizes
    heads = 1 + heads % 4
    head = max(1 + width % {1: 16, 2: 8, 3: 4, 4: 4}[heads], -(-4 // heads))
    model = random_model(
        "compact",
        m,
        m,
        history=1 + history % 18,
        **{"feed_forward": hidden, "head_width": head_width},
        **{"value_width": 1, "location_width": heads * head - 3},
        **{"own_path": bool(switches % 2), "network_term": bool(switches % 3)},
        key_widths=tuple((hidden + index) % (head + 1) for index in range(heads)),
    )
    errors = kernel_errors(runner.Runner(model, CPU, torch.float32, target=target), model)
    assert list(errors) == ["input stage", "encoder", "extrapolation"]
    assert all(error < TOLERANCE for error in errors.values()), errors


def test_gelu_is_within_a_millionth_everywhere():
    x = np.concatenate([np.linspace(-9, 9, 4088), [-1e30, -1e9, -99, -0.0, 99, 1e9, 1e30, np.nan]])
    x, found = torch.tensor(x, dtype=torch.float32), torch.empty(4096)
    with np.errstate(all="ignore"):
        gelu_of[(1,)](x, found, 4096)
    exact = torch.nn.functional.gelu(x.double())
    torch.testing.assert_close(found.double(), exact, atol=1e-6, rtol=0, equal_nan=True)


@triton.jit
def gelu_of(x, out, SIZE: tl.constexpr):
    tl.store(out + tl.arange(0, SIZE), gelu(tl.load(x + tl.arange(0, SIZE))))


def test_out():
    assert_fills_out(unchecked_triton(random_model("compact", 9, temporal_layers=0)), batch=1)


@pytest.mark.parametrize(
    "changes",
    [{"history": 70}, {"history": 2, "sensors": 131, "temporal_layers": 0, "spatial_layers": 1}],
    ids=["a history past one tile", "queries past one tile"],
)
def test_long_sequences(changes):
    model = random_model("compact", 131, **{"sensors": 2} | changes)
    assert error_of(unchecked_triton(model), model, *random_inputs(model.config, 2)) < TOLERANCE


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_fp16_holds_its_tolerance_with_a_reading_1000_times_too_large(preset):
    model = replace(random_model(preset, 20), checks_health=False).as_run()  # or it is dropped
    values, last = random_inputs(model.config, 1, missing=0)
    values[0, 5] *= 1000
    error = error_of(unchecked_triton(model, precision="fp16"), model, values, last)
    assert 1e-5 < error < self_check.TOLERANCE["fp16"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fp16_is_refused_for_a_model_that_overflows_it():
    model = random_model("compact", 30)
    model.arrays["layers.0.expand_weight"] *= 1e5
    assert forecaster(model, "triton").backend == "triton"
    with pytest.raises(vipfast.VipfastError, match=r"fp16.*differs from the reference"):
        forecaster(model, "triton", precision="fp16")


def test_a_tensor_gives_a_tensor_that_later_calls_leave_alone():
    model = random_model("compact", 20)
    ours, (values, last) = unchecked_triton(model), random_inputs(model.config, 2)
    tensor = torch.tensor(values)
    with torch.inference_mode():
        first = ours.run(tensor, last)
    ours.run(tensor + 9, last)
    np.testing.assert_array_equal(first.numpy(), ours.run(values, last))


def test_threads_take_turns():
    model = random_model("compact", 9, temporal_layers=0)
    ours = unchecked_triton(model)
    with ThreadPoolExecutor(3) as pool:
        errors = pool.map(
            lambda s: error_of(ours, model, *random_inputs(model.config, 1, s)), range(6)
        )
    assert all(error < TOLERANCE for error in errors)


def test_pytorch_does_the_input_stage_without_the_cuda_module(monkeypatch):
    def absent(name):
        raise ModuleNotFoundError(name)

    monkeypatch.setattr(input_stage, "import_module", absent)
    model = random_model("compact", 20, missing_codes=(0.0,))
    ours = unchecked_triton(model)
    assert "built without nvcc" in repr(ours)
    assert error_of(ours, model, *awkward_inputs(model.config, 2)) < TOLERANCE


@pytest.fixture(params=["wrong", "uncompilable"])
def broken_kernel(request, monkeypatch):
    launch = Launch.__call__

    def broken(self):
        if self.kernel.__name__ != "short_encoder":
            return launch(self)
        if request.param == "uncompilable":
            raise RuntimeError("ptxas failed")

    monkeypatch.setattr(Launch, "__call__", broken)
    return "differs from the reference" if request.param == "wrong" else "ptxas failed"


def test_a_broken_kernel_raises_by_name_and_warns_under_auto(
    broken_kernel, compact_file, monkeypatch
):
    with pytest.raises(vipfast.VipfastError, match=broken_kernel):
        vipfast.load(compact_file, "triton")
    # Stand the CPU in for the GPU that `auto` finds.
    monkeypatch.setattr(backends, "gpu_is_usable", lambda: True)
    monkeypatch.setattr(backends, "_WORTH_A_GPU", 0)
    monkeypatch.setattr("vipfast.backends.gpu.kernel_device", lambda _: CPU)
    asked = []
    monkeypatch.setattr(
        "vipfast.backends.pytorch.torch_device", lambda name: asked.append(name) or CPU
    )
    with pytest.warns(vipfast.VipfastWarning, match=broken_kernel):
        assert vipfast.load(compact_file).backend == "torch"
    assert set(asked) == {"cuda"}


def test_doctor_names_the_broken_kernel(broken_kernel, capsys, monkeypatch):
    monkeypatch.setattr(doctor, "ARCHITECTURES", {"compact": doctor.ARCHITECTURES["compact"]})
    assert main(["doctor"]) == 1
    lines = capsys.readouterr().out.splitlines()
    if broken_kernel == "ptxas failed":
        assert any("FAILED" in line and "ptxas failed" in line for line in lines)
    else:
        assert {"WRONG" in line for line in lines if "encoder" in line} == {True}
        assert {"WRONG" in line for line in lines if "extrapolation" in line} == {False}

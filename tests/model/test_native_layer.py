from unittest import mock

import numpy as np
import pytest
import torch
from helpers import SMALL_PAPER, quick_fit
from hypothesis import given
from hypothesis import strategies as st

from vipfast import VipfastError, VipfastWarning, _native
from vipfast.data.synthetic import road_network
from vipfast.host.sharing import torch_threads
from vipfast.model import native_layer
from vipfast.model.attention import MaskedLayer


def case(seed, shape, heads, feed_forward, spatial, dropout=0.3):
    torch.manual_seed(seed)
    width = shape[-1]
    layer = MaskedLayer(width, heads, feed_forward, dropout, gated_queries=bool(seed % 2))
    for parameter in layer.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    columns = torch.randperm(width)[: 1 + seed % width].sort().values
    x = torch.randn(shape)
    return layer, x.transpose(1, 2) if spatial else x, columns, torch.randn(width)


def result_and_gradients(layer, x, columns, p_hat, instruction_set):
    layer.instruction_set, layer.kernels_checked = instruction_set, True
    x, p_hat = x.detach().requires_grad_(), p_hat.detach().requires_grad_()
    torch.manual_seed(0)  # the same dropout
    result = layer(x, columns, p_hat, kernels=True)
    pull = torch.randn(result.shape)
    return result, *torch.autograd.grad(result, [x, p_hat, *layer.parameters()], pull)


def assert_agrees_with_pytorch(inputs, instruction_set):
    ours = result_and_gradients(*inputs, instruction_set)
    expected = result_and_gradients(*inputs, None)
    for found, wanted in zip(ours, expected, strict=True):
        torch.testing.assert_close(
            found, wanted, rtol=0, atol=2e-4 * (1 + wanted.abs().max().item())
        )


@pytest.mark.parametrize("instruction_set", _native.instruction_sets())
@given(
    seed=st.integers(0, 99),
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 14)),
    heads=st.integers(1, 3),
    head_width=st.integers(4, 11),
    feed_forward=st.integers(1, 40),
    spatial=st.booleans(),
    dropout=st.sampled_from([0, 0.3]),
    threads=st.integers(1, 3),
)
def test_the_result_and_every_gradient_are_pytorchs(
    instruction_set, seed, sizes, heads, head_width, feed_forward, spatial, dropout, threads
):
    inputs = case(seed, (*sizes, heads * head_width), heads, feed_forward, spatial, dropout)
    with torch_threads(threads):
        assert_agrees_with_pytorch(inputs, instruction_set)


@pytest.mark.parametrize("spatial", [False, True])
def test_at_the_papers_width(spatial):
    inputs = case(48, (1, 53, 5, 152), 4, 256, spatial)
    assert_agrees_with_pytorch(inputs, _native.instruction_sets()[0])


def test_a_layer_takes_the_kernels_unless_its_instruction_set_is_none():
    inputs = case(1, (2, 3, 4, 8), 2, 8, False)
    with mock.patch.object(_native, "TrainingLayer", wraps=_native.TrainingLayer) as opened:
        result_and_gradients(*inputs, None)
        assert not opened.called
        result_and_gradients(*inputs, "baseline")
        assert opened.call_count == 1


@pytest.mark.parametrize(
    ("preset", "changes", "lengths"),
    [
        ("compact", {}, set()),
        ("paper", {}, {12, 60, 54}),  # not the last round's 48
        ("paper", {"location_width": 24}, set()),
    ],
)
def test_a_fit_takes_the_kernels_only_where_they_pay(preset, changes, lengths, monkeypatch):
    monkeypatch.setattr("vipfast.model.attention.training_instruction_set", lambda: "baseline")
    settings = SMALL_PAPER | {"sensor_rate": 0.1, "batch_size": 2, "final_epochs": 0} | changes
    with mock.patch.object(_native, "TrainingLayer", wraps=_native.TrainingLayer) as opened:
        quick_fit(road_network(60, 4, minutes=60), 48, settings, preset=preset)
    assert {call.args[0].shape[1] for call in opened.call_args_list} == lengths


@pytest.mark.parametrize("fault", [None, "forward", "backward"])
def test_wrong_kernels_are_caught_and_left_for_pytorch(fault, monkeypatch, recwarn):
    class Faulty(_native.TrainingLayer):
        def forward(self, result):
            super().forward(result)
            result += 0.01 * (fault == "forward")

        def backward(self, result_gradient, token_gradient, gradients):
            super().backward(result_gradient, token_gradient, gradients)
            gradients[2] *= fault != "backward"

    monkeypatch.setattr(_native, "TrainingLayer", Faulty)
    layer, *inputs = case(7, (2, 50, 12, 16), 2, 24, True, dropout=0)
    layer.instruction_set, state = "baseline", torch.get_rng_state()
    with torch.no_grad():
        result = layer(*inputs, kernels=True)
    torch.testing.assert_close(result, layer(*inputs), atol=1e-4, rtol=0)
    assert [w.category for w in recwarn] == ([VipfastWarning] if fault else [])
    assert layer.instruction_set == (None if fault else "baseline")
    assert torch.equal(torch.get_rng_state(), state)


def test_the_environment_picks_the_instruction_set(monkeypatch):
    for name in _native.instruction_sets():
        monkeypatch.setenv("VIPFAST_ISA", name)
        assert MaskedLayer(8, 2, 8, 0).instruction_set == (None if name == "baseline" else name)
    monkeypatch.setenv("VIPFAST_ISA", "mmx")
    with pytest.raises(VipfastError, match="instruction set 'mmx'"):
        MaskedLayer(8, 2, 8, 0)


def test_the_sums_do_not_depend_on_which_thread_takes_a_part(monkeypatch):
    inputs = *case(5, (3, 37, 12, 16), 2, 24, False), _native.instruction_sets()[0]
    with torch_threads(3):
        first = result_and_gradients(*inputs)
        monkeypatch.setattr(native_layer, "openmp_entry", lambda: 0)
        second = result_and_gradients(*inputs)
    assert all(map(torch.equal, first, second))


def test_arrays_of_the_wrong_size_or_type_are_refused():
    def floats(*shape):
        return np.zeros(shape, np.float32)

    tokens, shapes = floats(2, 3, 1, 4), [(6, 4), (4, 4), (5, 4), (4, 5), (4,), (4,)]
    parameters = [floats(*size) for shape in shapes for size in (shape, shape[:1])]
    with pytest.raises(ValueError, match="wrong size"):
        _native.TrainingLayer(tokens, [None, None], parameters, (2,), "baseline", 1, 0)
    layer = _native.TrainingLayer(tokens, [None, None], parameters, (1,), "baseline", 1, 0)
    with pytest.raises(ValueError, match="forward pass comes first"):
        layer.backward(tokens, tokens.copy(), parameters)
    with pytest.raises(ValueError, match="wrong size"):
        layer.forward(floats(2, 3))
    with pytest.raises(TypeError):
        layer.forward(tokens.astype(np.float64))

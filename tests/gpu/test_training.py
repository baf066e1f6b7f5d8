"""`fit(device="cuda")`. The stand-in shows where tensors are and when the host waits."""

from collections import defaultdict

import pytest
import stand_in
import torch
from helpers import QUICK, SMALL_PAPER, interrupt_after, quick_fit

from vipfast.data.synthetic import road_network
from vipfast.model.attention import MaskedLayer
from vipfast.training.progress import Progress

BRIEF = {"final_epochs": 0.2, "batch_size": 32, "replay_size": 32}
PRESETS = {
    "compact": ("compact", QUICK | BRIEF),
    "compact, a part of the network in each step": (
        "compact",
        QUICK | BRIEF | {"step_locations": 2},
    ),
    "paper": ("paper", SMALL_PAPER | BRIEF | {"round_epochs": 0.2, "spatial_layers": 1}),
}


def keywords_of(case):
    preset, settings = PRESETS[case]
    return {"data": road_network(8, 3), "sensors": 2, "preset": preset, "settings": settings}


@pytest.mark.parametrize("case", ["compact", "paper"])
def test_training_and_resuming(case, tmp_path, monkeypatch):
    keywords = keywords_of(case)
    on_cpu = quick_fit(**keywords).evaluate(keywords["data"])["mae"]
    interrupt_after(monkeypatch, stages=1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(**keywords, device="cuda", checkpoint=tmp_path / "c")
    resumed = quick_fit(**keywords, device="cuda", checkpoint=tmp_path / "c", resume=True)
    # A GPU draws other random numbers, and sums gradients in another order.
    assert resumed.evaluate(keywords["data"])["mae"] == pytest.approx(on_cpu, rel=0.15)


@pytest.mark.skipif(not stand_in.LIBRARY, reason="the stand-in counts the waits")
@pytest.mark.parametrize("case", PRESETS)
def test_a_step_seldom_waits_for_the_gpu(case, monkeypatch):
    counts = defaultdict(list)

    def count(_, stage):
        counts[stage.phase, stage.number].append(stand_in.library().stand_in_waits())

    monkeypatch.setattr(Progress, "step", count)
    quick_fit(**keywords_of(case), device="cuda")
    most = defaultdict(int)
    for (phase, _), totals in counts.items():
        most[phase] = max([most[phase], *map(int.__sub__, totals[1:], totals)])
    assert len(counts["final", 1]) > 1
    assert most["final"] == (1 if case == "paper" else 0)
    assert 0 < most["prune"] <= 5


@pytest.mark.essential
@pytest.mark.parametrize(
    "columns",
    [range(152), range(0, 152, 3), range(5), []],
    ids=["unpruned", "pruned", "heads without keys", "no keys"],
)
def test_attention_along_many_sensors_keeps_no_scores_and_is_right(columns):
    """The `paper` preset's heads are 38 wide, which the GPU's fused kernel does not take."""
    sensors = 67
    torch.manual_seed(0)
    layer = MaskedLayer(152, 4, 16, dropout=0)
    given = torch.randn(2, 3, sensors, 152), torch.randn(152), torch.randn(2, 3, sensors, 152)

    def outcome(device, dtype):
        x, p_hat, pull = (tensor.to(device, dtype).requires_grad_() for tensor in given)
        kept = torch.tensor(columns, dtype=torch.int64, device=device)
        mixed = layer.to(device, dtype).attend(x, kept, p_hat)
        inputs = x, p_hat, layer.query.weight, layer.key.weight, layer.value.weight
        return [t.cpu().double() for t in (mixed, *torch.autograd.grad(mixed, inputs, pull))]

    def note_shape(tensor):
        saved.append(tensor.shape[-2:])
        return tensor

    saved = []
    with torch.autograd.graph.saved_tensors_hooks(note_shape, lambda tensor: tensor):
        ours = outcome("cuda", torch.float32)
    assert (sensors, 40) in saved
    assert (sensors, sensors) not in saved
    for found, expected in zip(ours, outcome("cpu", torch.float64), strict=True):
        assert (found - expected).norm() <= 1e-4 * expected.norm()

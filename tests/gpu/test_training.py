"""`fit(device="cuda")`. The stand-in shows where tensors are and when the host waits."""

from collections import defaultdict

import pytest
import stand_in
from helpers import QUICK, SMALL_PAPER, interrupt_after, quick_fit

from vipfast.data.synthetic import road_network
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

"""The time of a training step on our CPU kernels, beside the same step in PyTorch."""

import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch

from harness.options import table_parser
from harness.record import figure, show_table
from harness.studies import SMALL
from vipfast import Readings
from vipfast.data.synthetic import road_network
from vipfast.model import attention, network
from vipfast.model.native_layer import kernels_pay, training_instruction_set
from vipfast.model.network import Masks
from vipfast.selection.request import make_request
from vipfast.selection.selector import Selector
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import split_rows
from vipfast.training.ranks import Ranks
from vipfast.training.settings import Settings, resolve_settings
from vipfast.training.trainer import Trainer

_LOCATIONS, _WINDOW = 170, 12
_NARROW, _FULL = resolve_settings("paper", SMALL), resolve_settings("paper", {"batch_size": 8})
# Settings, sensors and columns: as in the first or the last pruning round at 10%.
_CASES = {
    "`compact`": (resolve_settings("compact", {}), 17, 5),
    "Narrow `paper`, last round": (_NARROW, 17, 10),
    "Narrow `paper`, 53 sensors": (_NARROW, 53, 18),
    "Narrow `paper`, first round": (_NARROW, 153, 30),
    "`paper` at batch 8, last round": (_FULL, 17, 49),
    "`paper` at batch 8, first round": (_FULL, 153, 144),
}
_CONTENDERS = ("ours", "PyTorch", "torch.compile")
_TOLERANCE = 1e-3  # of the gradient's norm


def open_step(
    data: Readings, settings: Settings, sensors: int, columns: int, contender: str
) -> Callable[[], torch.Tensor]:
    """Each call takes one step without replay, and gives its gradient."""
    device = torch.device("cpu")
    rows = split_rows(len(data.values), (0.6, 0.2, 0.2), _WINDOW, _WINDOW)
    survey = Survey(data, rows, _WINDOW, _WINDOW, settings.profile_rank, settings)
    selector = Selector(data, survey, make_request(data, sensors, "random", (), ()))
    trainer = Trainer(selector, settings, 0, Ranks(device))
    for parameter in trainer.network.parameters():  # a head of zeros passes no gradient back
        parameter.data += 0.01 * torch.randn_like(parameter)
    kept = torch.randperm(settings.width)[:columns].sort().values
    masks, links = Masks(trainer.masks.sensors, kept), trainer.final_links
    widths = attention.key_widths(kept, settings.width, settings.heads)
    layer: Any
    for layer in trainer.network.layers:
        if contender == "torch.compile":
            layer.reference = torch.compile(layer.reference, dynamic=False, fullgraph=True)
    windows = np.random.default_rng(0).choice(survey.train_windows, trainer.batch)

    def step() -> torch.Tensor:
        torch.manual_seed(0)  # the same dropout for every contender
        with (
            mock.patch.object(attention, "key_widths", new=constant_widths),
            mock.patch.object(network, "kernels_pay", return_value=contender == "ours"),
        ):
            loss = trainer.objective(windows, masks, links, None)
        trainer._descend(loss, trainer.stages[-1], 0)
        gradients = (parameter.grad for parameter in trainer.network.parameters())
        return torch.cat([gradient.flatten() for gradient in gradients if gradient is not None])

    def constant_widths(*_: Any) -> tuple[int, ...]:
        """So that the compiler sees one whole graph."""
        return widths

    return step


def median_milliseconds(steps: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """The contenders take turns, at least three times."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or len(times["ours"]) < 3:
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(taken) for name, taken in times.items()}


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=8, help="of timing, for each case")
    arguments = parser.parse_args()
    if not training_instruction_set():
        parser.error("on this CPU, training uses PyTorch alone")
    data, rows = road_network(_LOCATIONS, days=7), []
    for label, case in _CASES.items():
        torch.compiler.reset()
        steps = {name: open_step(data, *case, name) for name in _CONTENDERS}
        gradients = {name: step() for name, step in steps.items()}
        for name, gradient in gradients.items():
            error = (gradient - gradients["PyTorch"]).norm() / gradients["PyTorch"].norm()
            if not error < _TOLERANCE:
                raise SystemExit(f"{label}: the gradient of {name} is wrong by {error:.0e}")
        ours, *peers = median_milliseconds(steps, arguments.seconds).values()
        used = "yes" if kernels_pay(*case[:2]) else "no"
        rows.append([label, *map(figure, [ours, *peers]), f"{min(peers) / ours:.2f}", used])
    header = ["Median ms", *_CONTENDERS, "Times as fast", "`fit` takes ours"]
    show_table("training step", header, rows, arguments.record)


if __name__ == "__main__":
    main()

"""Choosing how a GPU multiplies fp32, by timing each way on the model's first load."""

import hashlib
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
import triton

from vipfast.baked.model import BakedModel
from vipfast.baked.trial_inputs import trial_inputs
from vipfast.errors import VipfastError, warn
from vipfast.files import write_atomically
from vipfast.host.installation import VERSION
from vipfast.kernels.bucket import Bucket
from vipfast.kernels.launch import Target, named_products, target_of
from vipfast.kernels.runner import Runner

_ROUNDS, _FORECASTS_IN_A_ROUND, _MOST_SECONDS = 20, 4, 1.0
_CLEAR_LEAD = 0.95  # a closer result may be noise, and leaves the choice by published rates


def quickest_target(model: BakedModel, device: torch.device, storage: torch.dtype) -> Target:
    target = target_of(device)
    if device.type != "cuda" or named_products() or len(target.candidates()) == 1:
        return target
    candidates = {each.precision: each for each in target.candidates()}
    file = _cache_file(model, device, storage)
    with suppress(OSError, ValueError, KeyError):  # a damaged entry is timed and written again
        return candidates[file.read_text()]
    trials, failures = {}, {}
    for way, each in candidates.items():
        try:
            trials[way] = _warmed_up(Runner(model, device, storage, target=each), model)
        except Exception as error:  # Triton fails in many ways, such as on a tile that is too large
            failures[way] = error
    if not trials:
        raise failures[target.precision]
    if failures:
        (way,), (failure,) = trials, failures.values()
        warn(f"taking {way} products, since the others could not run: {str(failure)[-300:]}")
        return candidates[way]
    seconds = dict(zip(trials, _seconds(list(trials.values())), strict=True))
    seconds[target.precision] *= _CLEAR_LEAD
    winner = min(seconds, key=seconds.__getitem__)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, winner.encode())
    except (OSError, VipfastError) as error:
        warn(f"the next load will time the kernels again: {error}")
    return candidates[winner]


def _cache_file(model: BakedModel, device: torch.device, storage: torch.dtype) -> Path:
    """Beside Triton's compiled kernels. Models of the same sizes share it."""
    sizes = replace(
        model.config, links=0, missing_codes=(), holidays=(), weekend=None, worked_days=None
    )
    facts = torch.cuda.get_device_name(device), triton.__version__, VERSION, storage, sizes
    name = hashlib.sha256(repr(facts).encode()).hexdigest()
    return Path(triton.knobs.cache.dir, "vipfast", name)


def _warmed_up(runner: Runner, model: BakedModel) -> tuple[Runner, Bucket]:
    values, last = trial_inputs(model, 1)
    with runner.turn():
        bucket = Bucket(runner.model, runner.input_stage, 1)
        bucket.start_on_tensor(torch.tensor(values, device=runner.device), last)
    return runner, bucket


def _seconds(trials: list[tuple[Runner, Bucket]]) -> list[float]:
    """Each one's best round on a single window. They alternate, since a GPU's clock wanders."""
    rounds: list[list[float]] = []
    deadline = time.monotonic() + _MOST_SECONDS
    while not rounds or (len(rounds) < _ROUNDS and time.monotonic() < deadline):
        rounds.append([_round_seconds(*trial) for trial in trials])
    return [min(times) for times in zip(*rounds, strict=True)]


def _round_seconds(runner: Runner, bucket: Bucket) -> float:
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    with runner.turn():
        start.record()
        for _ in range(_FORECASTS_IN_A_ROUND):
            bucket.start()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1e3

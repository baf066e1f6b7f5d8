"""Fits and scores on one data set. Each result is kept in a folder, so that a run can resume."""

import hashlib
import json
import time
from dataclasses import asdict, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch

import vipfast
from harness.ridge import fit_ridge
from harness.statistical import statistical_forecaster
from harness.studies import Variant
from vipfast import Forecaster, Readings
from vipfast.baked.model import BakedModel
from vipfast.files import write_atomically
from vipfast.selection.budget import sensor_count
from vipfast.selection.request import make_request
from vipfast.selection.selector import Selector
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import split_rows
from vipfast.training.settings import PRESETS, resolve_settings

Scores = dict[str, float]
_WINDOW = 12
_DEAD_PAIRS = 6


class Experiment:
    def __init__(self, data: Readings, split: tuple[float, ...], folder: Path) -> None:
        self.data, self.split, self.folder = data, split, folder
        content = data.values.tobytes() + str(data.times[0]).encode()
        self.digest = hashlib.sha256(content).hexdigest()
        folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def survey(self) -> Survey:
        return self.survey_for(_WINDOW)

    def survey_for(self, history: int) -> Survey:
        rows = split_rows(len(self.data.values), self.split, history, _WINDOW)
        settings = PRESETS["compact"]
        return Survey(self.data, rows, history, _WINDOW, settings.profile_rank, settings)

    def chosen_by(self, method: str, count: int, seed: int = 0) -> list[int]:
        request = make_request(self.data, count, method, (), ())
        selector = Selector(self.data, self.survey, request, shifts=True)
        return selector.starting_sensors(seed).tolist()

    def fitted(
        self, preset: str, variant: Variant, seed: int, device: str
    ) -> tuple[Forecaster, float]:
        """The model and the seconds that its fit took, since it was last resumed."""
        settings = asdict(resolve_settings(preset, variant.settings))
        edges = None if self.data.graph is None else self.data.graph.nnz
        key = json.dumps([self.digest, edges, self.split, settings, asdict(variant), seed])
        path = self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.vip"
        clock, checkpoint = path.with_suffix(".seconds"), path.with_suffix(".checkpoint")
        if not path.exists():
            m = sensor_count(variant.sensors, len(self.data.ids))
            pinned = self.chosen_by("max-value", m // 2) if variant.half_pinned and m > 1 else []
            start = time.perf_counter()
            model = vipfast.fit(
                self.data,
                m,
                preset,
                seed,
                history=variant.history,
                split=self.split,
                select=variant.select,
                keep=[*variant.installed, *(self.data.ids[index] for index in pinned)],
                device=device,
                settings=variant.settings,
                checkpoint=checkpoint,
                resume=checkpoint.exists(),
            )
            write_atomically(clock, str(time.perf_counter() - start).encode())
            model.save(path)
            checkpoint.unlink(missing_ok=True)
        return vipfast.load(path, threads=torch.get_num_threads()), float(clock.read_text())

    def with_dead_pairs(self, model: Forecaster, seed: int) -> list[Scores]:
        """Two sensors give no input. Their locations are still scored."""
        pairs = list(combinations(range(len(model.sensors)), 2))
        drawn = np.random.default_rng(seed).permutation(len(pairs))[:_DEAD_PAIRS]
        blinded = [Forecaster(model._model, _Blinded(model, pairs[i])) for i in drawn]
        return [forecaster.evaluate(self.data) for forecaster in blinded]

    def statistical(self, model: Forecaster) -> Forecaster:
        return statistical_forecaster(self.survey_for(model.history), model)

    def ridge(self, model: BakedModel, method: str | None = None, seed: int = 0) -> Scores:
        """On the model's own sensors, or on as many that are chosen by `method`."""
        if method:
            sensors = np.array(self.chosen_by(method, model.config.sensors, seed), np.int32)
            model = replace(model, arrays=model.arrays | {"sensors": sensors})
        return Forecaster(model, fit_ridge(self.survey, model)).evaluate(self.data)


class _Blinded:
    name = detail = "blinded"

    def __init__(self, model: Forecaster, dead: tuple[int, int]) -> None:
        self.backend, self.dead = model._backend, dead

    def run(self, values: Any, last: Any, out: Any = None) -> Any:
        values = values.copy()
        values[:, :, self.dead] = np.nan
        return self.backend.run(values, last, out)

"""The rows that training may see, scaled and served as batches."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.calendar import window_slots
from vipfast.data.graph.adjacency import normalised_adjacency
from vipfast.data.readings import Readings
from vipfast.data.time.clock import wall_seconds
from vipfast.data.time.splits import Split, window_ends
from vipfast.errors import VipfastError
from vipfast.model.network import Scaling, Windows
from vipfast.training.moments import column_moments, overall_moments
from vipfast.training.profile import ProfileFitter
from vipfast.training.settings import Settings

_SCALE_FLOOR = 0.05  # of a location's spread, for one that follows its profile almost exactly


class TrainingSet:
    """The training and validation rows as tensors. Windows are cut from them batch by batch.

    Attributes:
        values: (rows, n) in original units, NaN where missing.
        seasonal_values: (rows, n), (profile - level) / spread. None unless the model is seasonal.
        residual: (rows, n), (values - profile) / residual_scale, and 0 where missing.
        residual_scale: (n,) the root mean square of values - profile on the training rows.
        coverage: (n,) the share of the rows in which each location has a reading.
        adjacency: (n, n) the paper's Â.
        train_windows, validation_windows: the last input row of each window.
    """

    def __init__(
        self,
        data: Readings,
        split: Split,
        history: int,
        horizon: int,
        settings: Settings,
        device: torch.device,
    ) -> None:
        self.history, self.horizon, self.step_seconds = history, horizon, data.step_seconds
        self.train_end, self.seasonal, self.device = split.train_end, settings.seasonal, device
        # Test rows stop here.
        values = np.array(data.values[: split.validation_end], np.float32)
        values[np.isinf(values)] = np.nan
        self.seconds = wall_seconds(data.times[: split.validation_end])
        labelled = np.asarray(~np.isnan(values).all(axis=1))
        self.train_windows = self._windows(labelled, 0, split.train_end, "training")
        self.validation_windows = self._windows(
            labelled, split.train_end, len(values), "validation"
        )

        self.locations = values.shape[1]
        self.adjacency = normalised_adjacency(data.graph, self.locations)
        self.profiles = ProfileFitter(
            values, self.seconds, data.step_seconds, split.train_end, settings.profile_rank
        )
        self.profile, seasonal_values = self.profiles.fit_for_training()
        self.mean, self.deviation = overall_moments(values[: split.train_end])
        residual = values - self.profile.level
        residual -= self.profile.spread * seasonal_values
        count, bias, variance = column_moments(residual[: split.train_end])
        # The smaller share, so that a station that has since gone quiet does not look reliable.
        self.coverage = np.minimum(
            count / labelled[: split.train_end].sum(),
            (~np.isnan(values[split.train_end :])).sum(0) / labelled[split.train_end :].sum(),
        )
        self.residual_scale = np.maximum(
            np.sqrt(variance + bias**2), _SCALE_FLOOR * self.profile.spread
        ).astype(np.float32)
        residual /= self.residual_scale
        self.residual = torch.from_numpy(np.nan_to_num(residual, copy=False))
        self.values = torch.from_numpy(values).to(device)
        self.seasonal_values = (
            torch.from_numpy(seasonal_values).to(device) if self.seasonal else None
        )

    def _windows(
        self, labelled: NDArray[np.bool_], start: int, stop: int, name: str
    ) -> NDArray[np.int64]:
        ends = window_ends(start, stop, self.history, self.horizon)
        seen = np.cumsum(labelled)
        ends = ends[seen[ends + self.horizon] > seen[ends]]
        if not len(ends):
            raise VipfastError(f"the {name} rows hold no readings; check --missing and --split")
        return ends

    def scaling(self) -> Scaling:
        if self.seasonal:
            arrays = (self.profile.level, self.profile.spread, self.residual_scale)
            return Scaling(*map(torch.from_numpy, arrays))
        return Scaling(
            *(torch.full((self.locations,), x) for x in (self.mean, 0.0, self.deviation))
        )

    def batch(self, ends: NDArray[np.int64]) -> tuple[Windows, Tensor]:
        """The windows whose last input rows are `ends`, and their labels."""
        offsets = np.arange(1 - self.history, self.horizon + 1)
        rows = torch.from_numpy(ends[:, None] + offsets).to(self.device)
        slots = window_slots(self.seconds[ends], self.history, 0, self.step_seconds)
        windows = Windows(
            self.values[rows[:, : self.history]],
            torch.from_numpy(slots).to(self.device),
            None if self.seasonal_values is None else self.seasonal_values[rows],
        )
        return windows, self.values[rows[:, self.history :]]

"""The rows that training may see, scaled and served as batches."""

import hashlib
from copy import copy

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from vipfast.baked.calendar import DAY, window_slots
from vipfast.baked.model import Floats
from vipfast.data.graph.adjacency import normalised_adjacency
from vipfast.data.readings import Readings
from vipfast.data.time.clock import wall_seconds
from vipfast.data.time.splits import Split, window_ends
from vipfast.data.wild import find_wild
from vipfast.devices import upload
from vipfast.errors import VipfastError
from vipfast.model.network import Scaling, Windows
from vipfast.training.moments import column_moments, overall_moments, scales_from_zero
from vipfast.training.profile import Profile, ProfileFitter
from vipfast.training.settings import Settings

_SCALE_FLOOR = 0.05  # of a location's spread, for one that follows its profile almost exactly
# Air pressure cannot halve, and a temperature's 0 means nothing. Their origin is put this many
# spreads below the level.
_ORIGIN_BELOW = 4.0
_VARIATION_LOCATIONS = 512


def _digest(values: Floats, seconds: NDArray[np.int64], graph: sparse.csr_array) -> str:
    digest = hashlib.sha256()
    for array in (values, seconds, graph.indices.astype(int), graph.data):
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()


def _root_mean_square(values: Floats) -> NDArray[np.float64]:
    _, mean, variance = column_moments(values)
    return np.sqrt(variance + mean**2)


class TrainingSet:
    """The training and validation rows as tensors. Windows are cut from them batch by batch.

    Attributes:
        values: (rows, n) in original units, NaN where missing or wild.
        readings: the same, as an array.
        digest: identifies the rows, clock and graph, for a checkpoint.
        level_variation: how much the whole network's level moves from day to day.
        origin: (n,) what a change of level leaves in place; see `Scaling`.
        seasonal_values: (rows, n), (profile - level) / spread. None unless the model is seasonal.
        residual: (rows, n), (values - profile) / residual_scale, and 0 where missing.
        residual_scale: (n,) the root mean square of values - profile on the training rows.
        coverage: (n,) the share of the rows in which each location has a reading.
        short: (n,) which locations were counted for a short while, or never.
        adjacency: (n, n) the paper's Â.
        train_windows, validation_windows, all_windows: the last input row of each window.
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
        self.seasonal, self.device, self.locations = settings.seasonal, device, len(data.ids)
        self.location_scaling = settings.location_scaling
        # Test rows stop here.
        values = np.array(data.values[: split.validation_end], np.float32)
        values[np.isinf(values)] = np.nan
        self.seconds = wall_seconds(data.times[: split.validation_end])
        self.adjacency = normalised_adjacency(data.graph, self.locations)
        self.digest = _digest(values, self.seconds, self.adjacency)
        self.wild = find_wild(values, settings.wild_gap)
        values[self.wild.rows, self.wild.columns] = np.nan
        self.readings, self.values = values, torch.from_numpy(values).to(device)
        self.never_negative = not bool((values < 0).any())

        present = ~np.isnan(values)
        labelled, cut = np.asarray(present.any(axis=1)), split.train_end
        self.train_windows = self._windows(labelled, 0, cut, "training")
        self.validation_windows = self._windows(labelled, cut, len(values), "validation")
        self.all_windows = self._windows(labelled, 0, len(values), "training")
        # The smaller share, so that a station that has since gone quiet does not look reliable.
        self.coverage = np.minimum(
            present[:cut].sum(0) / labelled[:cut].sum(), present[cut:].sum(0) / labelled[cut:].sum()
        )
        self.mean, self.deviation = overall_moments(values[:cut])
        self._fit_profile(
            ProfileFitter(values, self.seconds, data.step_seconds, cut, settings.profile_rank)
        )
        self.level_variation = self._level_variation(cut)

    def with_validation_rows(self) -> "TrainingSet":
        """The same rows, all of them for training, with a profile and scales of their own."""
        whole = copy(self)
        whole.train_windows, whole.validation_windows = self.all_windows, self.all_windows[:0]
        whole._fit_profile(self._profiles.with_all_rows())
        return whole

    def _fit_profile(self, profiles: ProfileFitter) -> None:
        self._profiles, self.train_end = profiles, profiles.train_end
        self.profile, seasonal_values = profiles.fit_for_training()
        residual = profiles.values - self.profile.level
        residual -= self.profile.spread * seasonal_values
        self.short = profiles.short
        errors = _root_mean_square(residual[: profiles.train_end])
        # One week's errors say more about that week than about the location, so these are pooled.
        shares = _root_mean_square(residual[:, self.short]) / self.profile.spread[self.short]
        if shares.any():
            pooled = np.median(shares[shares > 0]) * (shares > 0)
            errors[self.short] = pooled * self.profile.spread[self.short]
        self.residual_scale = np.maximum(errors, _SCALE_FLOOR * self.profile.spread).astype("f4")
        residual /= self.residual_scale
        self.residual = torch.from_numpy(np.nan_to_num(residual, copy=False))
        self.seasonal_values = (
            torch.from_numpy(seasonal_values).to(self.device) if self.seasonal else None
        )
        self.origin = torch.from_numpy(self._origin(self.profile))

    def _origin(self, profile: Profile) -> Floats:
        if self.never_negative and scales_from_zero(profile.level, profile.spread):
            return np.zeros_like(profile.level)
        return profile.level - _ORIGIN_BELOW * profile.spread

    def _level_variation(self, rows: int) -> float:
        """The root mean square, over days, of the median location's departure from its profile as
        a share of its level. It is about 0.03 on motorways, and 0.3 for air quality."""
        sample = np.s_[:rows, :: -(-self.locations // _VARIATION_LOCATIONS)]
        reach = np.maximum(self.profile.level - self.origin.numpy(), self.profile.spread)
        shares = self.residual.numpy()[sample] * (self.residual_scale / reach)[sample[1]]
        shares[np.isnan(self.readings[sample])] = np.nan
        daily = pd.DataFrame(shares).groupby(self.seconds[:rows] // DAY).mean().median(axis=1)
        return float(np.nan_to_num((daily**2).mean() ** 0.5))

    def _windows(
        self, labelled: NDArray[np.bool_], start: int, stop: int, name: str
    ) -> NDArray[np.int64]:
        ends = window_ends(start, stop, self.history, self.horizon)
        seen = np.cumsum(labelled)
        ends = ends[seen[ends + self.horizon] > seen[ends]]
        if not len(ends):
            raise VipfastError(f"the {name} rows hold no readings; check --missing and --split")
        return ends

    def present(self, rows: Tensor, locations: Tensor) -> Tensor:
        """(rows, locations) on the CPU: where there is a reading."""
        return ~torch.from_numpy(self.readings)[rows[:, None], locations].isnan()

    def scaling(self) -> Scaling:
        arrays = [self.profile.level, self.profile.spread, self.residual_scale]
        if not self.seasonal:
            arrays = [np.full(self.locations, x, "f4") for x in (self.mean, 0, self.deviation)]
            if self.location_scaling:
                arrays[0], arrays[2] = self.profile.level, self.profile.spread
        tensors = *map(torch.from_numpy, arrays), self.origin
        return Scaling(*(tensor.to(self.device) for tensor in tensors))

    def batch(self, ends: NDArray[np.int64]) -> tuple[Windows, Tensor]:
        """The windows whose last input rows are `ends`, and their labels."""
        offsets = np.arange(1 - self.history, self.horizon + 1)
        rows = upload(ends[:, None] + offsets, self.device)
        slots = window_slots(self.seconds[ends], self.history, 0, self.step_seconds)
        windows = Windows(
            self.values[rows[:, : self.history]],
            upload(slots, self.device),
            None if self.seasonal_values is None else self.seasonal_values[rows],
        )
        return windows, self.values[rows[:, self.history :]]

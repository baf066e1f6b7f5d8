"""Prioritised variable-parameter replay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from torch import Tensor

_SMALLEST_LOSS = 1e-12
_LOSS_POWER = {"prioritised": -1, "random": 0, "inverse": 1}


@dataclass(frozen=True)
class Sample:
    """A batch as it was trained on: its windows, the b_hat and p_hat of the time, and its loss.

    `b_hat` is whatever ranked the sensors, since it serves only to find their mask again.
    """

    windows: NDArray[np.int64]
    b_hat: Tensor
    p_hat: Tensor
    loss: float


class ReplayBuffer:
    """The paper's buffer R, which holds `capacity` samples. A sample S is replayed with

        P_S = 1 / loss(S)                            Eq. 17
        Prob(S) = P_S^alpha / sum of all P^alpha     Eq. 18

    The paper's other orders take P_S = 1 ("random") or P_S = loss(S) ("inverse").
    """

    def __init__(self, capacity: int, alpha: float, order: str = "prioritised") -> None:
        self.capacity, self.power = capacity, alpha * _LOSS_POWER[order]
        self.samples: list[Sample] = []

    def probabilities(self) -> NDArray[np.float64]:
        """Eq. 18 for each sample. If prioritised, what was learned well goes first."""
        losses = np.maximum([sample.loss for sample in self.samples], _SMALLEST_LOSS)
        return softmax(self.power * np.log(losses))

    def make_room(self, rng: np.random.Generator) -> Sample | None:
        """Once the buffer is full, draw a sample to replay and remove it."""
        if not self.samples or len(self.samples) < self.capacity:
            return None
        return self.samples.pop(rng.choice(len(self.samples), p=self.probabilities()))

    def add(self, sample: Sample) -> None:
        if self.capacity:
            self.samples.append(sample)

"""Whether VIP beats a variant of it, from fits that share their seeds."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class PairedDifference:
    """The variant's error less VIP's: the mean over the seeds, and Student's interval for it."""

    mean: float
    low: float
    high: float

    @staticmethod
    def of(variant: list[float], vip: list[float]) -> "PairedDifference":
        differences = np.subtract(variant, vip)
        mean, reach = float(differences.mean()), np.inf  # one seed tells nothing of the spread
        if len(differences) > 1:
            quantile = stats.t.ppf((1 + _CONFIDENCE) / 2, len(differences) - 1)
            reach = float(quantile * stats.sem(differences))
        return PairedDifference(mean, mean - reach, mean + reach)

    @property
    def verdict(self) -> str:
        """On the claim that VIP's error is the lower."""
        if self.low > 0:
            return "confirmed"
        return "contradicted" if self.high < 0 else "undecided"

    def cells(self) -> list[str]:
        interval = f"{self.low:+.2f} to {self.high:+.2f}" if np.isfinite(self.low) else ""
        return [f"{self.mean:+.2f}", interval]

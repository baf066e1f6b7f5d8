"""How the masks b and p tighten round by round."""

from dataclasses import dataclass
from fractions import Fraction

from torch import Tensor

from vipfast.model.network import Masks


@dataclass(frozen=True)
class Quota:
    """How many sensors and attention columns a round keeps."""

    sensors: int
    columns: int


def round_quotas(n: int, m: int, q: int, sensor_rate: float, column_rate: float) -> list[Quota]:
    """floor(n (1 - r_b)^k) sensors and floor(q (1 - r_p)^k) columns, until m sensors are left."""
    quotas: list[Quota] = []
    # Fractions, because floating point puts 1000 * 0.7**3 just below 343.
    sensors, columns = Fraction(n), Fraction(q)
    while int(sensors) > m:
        sensors *= 1 - Fraction(str(sensor_rate))
        columns *= 1 - Fraction(str(column_rate))
        quotas.append(Quota(max(int(sensors), m), max(int(columns), 1)))
    return quotas


def strongest(importance: Tensor, survivors: Tensor, count: int) -> Tensor:
    """The `count` survivors of largest magnitude, in rising order. The lower index wins a tie."""
    order = importance.detach()[survivors].abs().argsort(descending=True, stable=True)
    return survivors[order[:count]].sort().values


def tighten(previous: Masks, quota: Quota, b_hat: Tensor, p_hat: Tensor) -> Masks:
    return Masks(
        strongest(b_hat, previous.sensors, quota.sensors),
        strongest(p_hat, previous.columns, quota.columns),
    )

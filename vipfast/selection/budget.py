"""What a budget such as "10%" or 17 comes to, in sensors or in money."""

import math
from fractions import Fraction
from typing import Any

from vipfast.errors import VipfastError


def sensor_count(budget: int | str, locations: int) -> int:
    """A percentage rounds down, to no fewer than one sensor."""
    text = str(budget).strip()
    try:
        if text.endswith("%"):
            share = Fraction(text[:-1].strip()) / 100
            count = max(int(share * locations), 1) if 0 < share <= 1 else 0
        else:
            count = int(text)
    except (ValueError, ZeroDivisionError):
        count = 0
    if not 1 <= count <= locations:
        raise VipfastError(
            f"sensors must be a count from 1 to {locations} or a percentage such as 10%, "
            f"not {budget!r}"
        )
    return count


def money(budget: Any, total: float) -> float:
    """An amount, or a percentage of what sensors everywhere would cost."""
    text = str(budget).strip()
    try:
        amount = float(text.removesuffix("%")) * (total / 100 if text.endswith("%") else 1)
    except ValueError:
        amount = math.nan
    if not 0 <= amount < math.inf:
        raise VipfastError(f"a budget must be an amount of money or a percentage, not {budget!r}")
    return amount

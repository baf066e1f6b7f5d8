"""The hour that happens twice when the clocks go back, in times that have no offset."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY


def second_passes(
    wall: NDArray[np.float64], is_twice: NDArray[np.bool_], places: NDArray[np.int32] | None
) -> NDArray[np.intp]:
    """Which rows are of that hour's second pass. Each argument has an entry for each row."""
    twice = np.flatnonzero(is_twice)
    twice = twice[::-1] if np.sign(np.diff(wall)).sum() < 0 else twice
    rows = pd.DataFrame({"wall": wall[twice], "place": 0 if places is None else places[twice]})
    passes = [rows["place"], rows["wall"] // DAY]
    goes_back = rows["wall"].groupby(passes).diff() <= 0
    returns = goes_back.groupby(passes).transform("sum")
    # A window may start in the second pass, and then has no row before that hour.
    starts_there = (rows["wall"] < wall[~is_twice].min(initial=np.inf)) & (not is_twice.all())
    is_second = np.select(
        [returns == 0, returns == 1],
        [starts_there, goes_back.groupby(passes).cummax()],
        rows.duplicated(),  # rows in no order
    )
    return twice[is_second.astype(bool)]

from datetime import datetime, timedelta

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vipfast.baked.calendar import Calendar
from vipfast.statistics.windows import window_ends


@given(
    st.integers(-(10**9), 4 * 10**9), st.sampled_from([(1, 1440), (5, 288), (7, 206), (1440, 1)])
)
def test_week_slots_agree_with_datetime(seconds, step):
    minutes, per_day = step
    time = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    expected = time.weekday() * per_day + (time.hour * 60 + time.minute) // minutes
    assert Calendar(minutes * 60).slots(np.array([seconds])) == expected


def test_a_windows_targets_stay_in_its_rows():
    assert window_ends(0, 8, 3, 2).tolist() == [2, 3, 4, 5]
    assert window_ends(8, 12, 3, 2).tolist() == [7, 8, 9]

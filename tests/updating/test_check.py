"""When an update counts as a gain."""

import pytest

from vipfast.updating.account import Check


@pytest.mark.parametrize(
    ("overall", "at_readings", "gain"),
    [((10, 9), (10, 10.4), True), ((10, 9), (10, 11), False), ((10, 10), (10, 9), False)],
)
def test_what_counts_as_a_gain(overall, at_readings, gain):
    assert Check(3, overall, at_readings).shows_gain == gain

"""The reader's interface for data that goes to a fitted model."""

from vipfast.data.feed.local_time import in_model_zone, is_on_utc_clock, local_times, longer_clock
from vipfast.data.feed.matching import check_step, record_columns, record_values, sensor_columns
from vipfast.data.feed.posted import Posted, TableLimits
from vipfast.data.feed.reading import read_as_surveyed, read_for_model
from vipfast.data.feed.recent import Feed

__all__ = [
    "Feed",
    "Posted",
    "TableLimits",
    "check_step",
    "in_model_zone",
    "is_on_utc_clock",
    "local_times",
    "longer_clock",
    "read_as_surveyed",
    "read_for_model",
    "record_columns",
    "record_values",
    "sensor_columns",
]

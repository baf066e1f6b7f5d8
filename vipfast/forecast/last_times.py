"""The `last` argument of `run`, as the backends take it."""

from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel
from vipfast.errors import VipfastError
from vipfast.host.installation import needing_full_install

_SECONDS = np.dtype("datetime64[s]")
_NOT_A_TIME = np.iinfo(np.int64).min


def last_seconds(last: Any, model: BakedModel) -> NDArray[np.int64]:
    """(batch,) wall-clock times in the model's zone, as seconds since 1970-01-01 00:00."""
    if not (isinstance(last, np.ndarray) and last.dtype.kind == "M") and not _is_plain_list(last):
        last = _through_pandas(last, model)
    if hasattr(last, "filled"):  # a masked array
        last = last.filled(np.datetime64("NaT"))
    seconds: NDArray[np.int64] = np.ascontiguousarray(last, _SECONDS).view(np.int64)
    if _NOT_A_TIME in seconds.tolist():
        raise VipfastError("last holds NaT; every window needs the time of its last row")
    return seconds


def _is_plain_list(last: Any) -> bool:
    """NumPy alone reads these rightly. It would move a time with a zone to UTC."""
    return isinstance(last, list | tuple) and all(
        type(time) is np.datetime64 or (type(time) is datetime and time.tzinfo is None)
        for time in last
    )


def _through_pandas(last: Any, model: BakedModel) -> NDArray[np.datetime64]:
    try:
        if np.asarray(last).dtype.kind in "iufb" and len(last):
            raise TypeError("numbers have no unit of time")
        with needing_full_install():
            import pandas as pd

            from vipfast.data.feed.local_time import in_model_zone
        times = pd.DatetimeIndex(last)
    except (TypeError, ValueError) as error:
        raise VipfastError(f"last must be a datetime64 array: {error}") from None
    if times.tz is not None:
        times = in_model_zone(times, model, quiet=True).tz_localize(None)
    return np.asarray(times)

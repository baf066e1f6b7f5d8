"""The model being served, and taking a new one when its file changes."""

import asyncio
import logging
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from vipfast.api import Forecaster
from vipfast.baked.contract import breach
from vipfast.errors import VipfastError
from vipfast.serve.metrics import Metrics
from vipfast.statistics.plausible import PlausibleRange

_POLL_SECONDS = 0.5
_BATCH_VALUES = 1 << 23  # in the forecasts of one batch, so that no request waits long for others
_QUICK_OPERATIONS = 10**8  # about a millisecond on `native`
_log = logging.getLogger("vipfast")


class Loaded:
    """One version of the file. A request keeps the one that it began with."""

    def __init__(self, forecaster: Forecaster, most_windows: int) -> None:
        self.forecaster = forecaster
        self.model, self.backend = forecaster._model, forecaster._backend
        config = self.model.config
        self.forecast_values = config.horizon * config.locations
        self.batch_windows = min(max(_BATCH_VALUES // self.forecast_values, 1), most_windows)
        # So few take less time than handing them to another thread would hold anything up.
        is_native = forecaster.backend == "native"
        self.quick_windows = _QUICK_OPERATIONS // config.operations() if is_native else 0
        self.plausible = PlausibleRange(self.model)
        forecaster.warm_up(self.batch_windows if forecaster.backend == "triton" else 1)

    @cached_property
    def id_bytes(self) -> int:
        return sum(len(name.encode(errors="replace")) for name in self.model.ids)


class Served:
    """`current` is replaced whole, and only by a model that suits the same clients."""

    def __init__(
        self, path: Path, load: Callable[[], Forecaster], most_windows: int, metrics: Metrics
    ) -> None:
        self.path, self.load, self.most_windows, self.metrics = path, load, most_windows, metrics
        self.seen = self._stamp()  # first, so that a change during the load is noticed
        self.current = Loaded(load(), most_windows)
        metrics.loaded_at.set_to_current_time()

    async def follow_the_file(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await asyncio.to_thread(self._reload_if_changed)

    def _reload_if_changed(self) -> None:
        if (stamp := self._stamp()) == self.seen:
            return
        self.seen = stamp
        try:
            forecaster = self.load()
            if difference := breach(self.current.model, forecaster._model):
                raise VipfastError(f"{difference}; restart the server to take it")
            self.current = Loaded(forecaster, self.most_windows)
        except Exception as error:  # whatever it is, the old model still works
            _log.warning("warning: kept the old model, and not the new %s: %s", self.path, error)
            self.metrics.reloads.labels("refused").inc()
            return
        _log.info("reloaded %s", self.path)
        self.metrics.loaded_at.set_to_current_time()
        self.metrics.reloads.labels("loaded").inc()

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

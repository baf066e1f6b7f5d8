"""What a backend is."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from vipfast.errors import VipfastError


class BackendError(VipfastError):
    """A backend cannot run here, or cannot run this model."""


@dataclass(frozen=True)
class Options:
    threads: int
    device: str | None = None
    isa: str | None = None


class Backend(Protocol):
    name: str
    detail: str  # where and how it runs, for people

    def run(self, values: Any, last: Any) -> Any:
        """C-ordered float32 (batch, history, m) and int64 (batch,) to (batch, horizon, n)."""


@contextmanager
def needing(package: str, extra: str) -> Iterator[None]:
    """Turn a failed import into advice."""
    try:
        yield
    except ImportError as error:
        raise BackendError(f"cannot import {package} ({error}); install {extra}") from error

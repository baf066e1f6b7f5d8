"""The exceptions and warnings that vipfast raises for faults a user can fix."""

import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class VipfastError(Exception):
    """A fault in the input, the settings or the machine's set-up."""


class VipfastWarning(UserWarning):
    """Something was repaired or replaced, and the work went on."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, VipfastWarning, stacklevel=3)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """This thread's warnings go to the list. `catch_warnings` would take every thread's."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def some(names: list[str], limit: int = 5) -> str:
    """Quote the first few names for a message."""
    shown = ", ".join(repr(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def rename_flags(pairs: Iterable[str]) -> str:
    """Advice that can be pasted into a shell."""
    return " ".join(f"--rename {shlex.quote(pair)}" for pair in pairs)

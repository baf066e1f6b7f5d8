"""What a read understood and what it repaired, for `vipfast inspect`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from vipfast.errors import warn


@dataclass
class Notes:
    """Facts about a read by name, and a message for each repair."""

    understood: dict[str, str] = field(default_factory=dict)
    repairs: list[str] = field(default_factory=list)
    roles: dict[str, tuple[str, str]] = field(default_factory=dict)  # by column, with the reason


_current: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    notes = Notes()
    token = _current.set(notes)
    try:
        yield notes
    finally:
        _current.reset(token)


def understood(**facts: str) -> None:
    if notes := _current.get():
        for name, fact in facts.items():
            notes.understood.setdefault(name, fact)


def noted(name: str) -> str | None:
    return (_current.get() or Notes()).understood.get(name)


def cast(names: Iterable[str], role: str, reason: str) -> None:
    if notes := _current.get():
        notes.roles |= dict.fromkeys(names, (role, reason))


def repaired(message: str) -> None:
    """Warns, once for each read."""
    notes = _current.get() or Notes()
    if message not in notes.repairs:
        notes.repairs.append(message)
        warn(message)

"""The exceptions and warnings that vipfast raises for faults a user can fix."""

import warnings


class VipfastError(Exception):
    """A fault in the input, the settings or the machine's set-up."""


class VipfastWarning(UserWarning):
    """Something was repaired or replaced, and the work went on."""


def warn(message: str) -> None:
    warnings.warn(message, VipfastWarning, stacklevel=3)


def some(names: list[str], limit: int = 5) -> str:
    """Quote the first few names for a message."""
    shown = ", ".join(repr(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"

"""What follows a time: an offset, an abbreviation such as CET, or the name of a zone."""

import re
from datetime import datetime
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import parse_zone
from vipfast.data.time import grammar
from vipfast.errors import VipfastError

# Hours ahead of UTC. Those with several meanings, such as CST, IST and BST, need --timezone.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10},
}


class UnknownZone(VipfastError):
    """The times end in a zone that cannot be told."""


def split_zones(
    text: pd.Series, zone: str | None
) -> tuple[pd.Series, NDArray[np.float64], str | None]:
    """Upper-case times without their suffixes, their offsets in seconds, and the zone they name."""
    if not text.str.contains(grammar.MAY_BE_ZONED).any():
        return text, np.full(len(text), np.nan), None
    matches = [(cell, grammar.ZONED.fullmatch(cell)) for cell in text.fillna("").tolist()]
    suffixes = [(match["offset"], match["name"]) if match else (None, None) for _, match in matches]
    seconds = {(offset, name): _seconds(offset, name, zone) for offset, name in set(suffixes)}
    wall = [match["wall"] if match else cell for cell, match in matches]
    offsets = np.array([seconds[suffix] for suffix in suffixes], float)
    return pd.Series(wall, dtype="str"), offsets, _named_zone({name for _, name in seconds})


def _seconds(offset: str | None, name: str | None, zone: str | None) -> float:
    if offset and (match := re.search(r"([+-])(\d\d?):?(\d\d)?$", offset)):
        return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    if name is None or "/" in name:
        return np.nan
    for month in (1, 7) if zone else ():
        moment = datetime(datetime.now().year, month, 15, tzinfo=parse_zone(str(zone)))
        if moment.tzname() == name and (ahead := moment.utcoffset()) is not None:
            return ahead.total_seconds()
    if name not in _ABBREVIATIONS:
        raise UnknownZone(
            f"cannot tell which zone {name!r} stands for; name the one that uses it with "
            "--timezone, such as Europe/London or America/Chicago"
        )
    return 3600 * _ABBREVIATIONS[name]


def _named_zone(names: set[str | None]) -> str | None:
    zones = [name for name in names if name and "/" in name]
    if not zones:
        return None
    known = {name.upper(): name for name in available_timezones()}
    if len(names) > 1 or zones[0] not in known:
        raise UnknownZone(f"the times must all be in one known zone; some are in {zones[0]}")
    return known[zones[0]]

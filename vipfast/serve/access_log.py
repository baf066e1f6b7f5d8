"""A line of JSON for each request, on standard output."""

import json
from contextlib import suppress
from datetime import UTC, datetime

from starlette.types import Scope

from vipfast.serve.last_feed import LastFeed

_NAMED_SENSORS, _LONGEST_PATH = 20, 200


def log_request(
    scope: Scope, status: int, seconds: float, model: str, feed: LastFeed | None
) -> None:
    """Without the query and the headers, which may hold a secret."""
    entry = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "client": scope["client"] and scope["client"][0],
        "method": scope["method"],
        "path": scope["path"][:_LONGEST_PATH],
        "status": status,
        "seconds": round(seconds, 6),
        "model": model,
    }
    if feed:
        unwell = {fault: ids[:_NAMED_SENSORS] for fault, ids in feed.unwell.items() if ids}
        entry |= {"feed_age_seconds": round(feed.age), "unwell": unwell}
    with suppress(OSError):  # a full disk must not stop the forecasts
        print(json.dumps(entry), flush=True)

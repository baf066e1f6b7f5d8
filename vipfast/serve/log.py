"""The server's messages, on standard error."""

import logging
from typing import Any


def start_log() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(Printable())
    for name, level in (("vipfast", logging.INFO), ("uvicorn", logging.WARNING)):
        logging.getLogger(name).addHandler(handler)
        logging.getLogger(name).setLevel(level)


class Printable(logging.Formatter):
    """Spells out control characters, since a message may quote a file or a request."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return _escaped(record.message.rstrip("\n"))

    def formatException(self, ei: Any) -> str:
        return "\n".join(map(_escaped, super().formatException(ei).split("\n")))


def _escaped(text: str) -> str:
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)

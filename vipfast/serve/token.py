"""The bearer token, from a file that may change while the server runs."""

import hmac
import logging
import re
import time
from pathlib import Path

from vipfast.errors import VipfastError

_SETTLED_SECONDS = 3  # a file that is being rewritten is empty or gone for a moment
_log = logging.getLogger("vipfast")


class Token:
    def __init__(self, path: Path) -> None:
        self.path, self.current = path, _read(path)
        self.unfit_since: float | None = None
        self.is_withdrawn = False
        self.is_followed = path.is_file()  # a pipe can be read only once

    def is_in(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        right = hmac.compare_digest(given.strip().encode("latin-1"), self.current)
        return right and scheme.lower() == "bearer"

    def refresh(self) -> None:
        """Reads the file again. If it stays gone or unfit, the token is withdrawn, since whoever
        changed the file may have meant to revoke it."""
        if not self.is_followed:
            return
        try:
            token = _read(self.path)
        except VipfastError as error:
            now = time.monotonic()
            self.unfit_since = self.unfit_since or now
            if now - self.unfit_since >= _SETTLED_SECONDS and not self.is_withdrawn:
                self.is_withdrawn = True
                _log.error("error: refusing requests until there is a token: %s", error)
            return
        if token != self.current or self.is_withdrawn:
            _log.info("took a new token from %s", self.path)
        self.current, self.unfit_since, self.is_withdrawn = token, None, False


def _read(path: Path) -> bytes:
    try:
        token = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise VipfastError(f"cannot read {path}: {error.strerror or error}") from None
    if not re.fullmatch(rb"[!-~]+", token):
        raise VipfastError(f"{path} must hold one token, of ASCII characters and with no spaces")
    return token

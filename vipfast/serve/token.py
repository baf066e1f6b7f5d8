"""The bearer token, from a file that may change while the server runs."""

import hmac
import logging
import re
from pathlib import Path

from vipfast.errors import VipfastError

_log = logging.getLogger("vipfast")


class Token:
    def __init__(self, path: Path) -> None:
        self.path, self.current, self.complaint = path, _read(path), ""
        self.is_followed = path.is_file()  # a pipe can be read only once

    def is_in(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        right = hmac.compare_digest(given.strip().encode("latin-1"), self.current)
        return right and scheme.lower() == "bearer"

    def refresh(self) -> None:
        """A file that is gone or unfit must neither open the server nor lock everyone out."""
        if not self.is_followed:
            return
        try:
            token = _read(self.path)
        except VipfastError as error:
            if self.complaint != str(error):
                _log.warning("warning: kept the old token: %s", error)
            self.complaint = str(error)
            return
        if token != self.current:
            _log.info("took a new token from %s", self.path)
        self.current, self.complaint = token, ""


def _read(path: Path) -> bytes:
    try:
        token = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise VipfastError(f"cannot read {path}: {error.strerror or error}") from None
    if not re.fullmatch(rb"[!-~]+", token):
        raise VipfastError(f"{path} must hold one token, of ASCII characters and with no spaces")
    return token

"""A text file as UTF-8 bytes, whatever its encoding, and unpacked if it is gzip."""

import codecs
import gzip
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from vipfast.data import limits
from vipfast.data.notes import repaired, understood
from vipfast.errors import VipfastError

FORMATS_READ = "vipfast reads CSV, gzipped CSV, JSON, xlsx, Parquet, npy, npz and pandas' HDF5"
_CHUNK = 1 << 22
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SHORTEST_LONG_ROW = 12  # bytes, for a date, an id and a reading
_PROJECTION_SHARE = 0.8  # of what the start of a compressed file suggests; the rest may differ
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Tried on text whose accented bytes come in runs, as whole words of another script do.
_OTHER_SCRIPTS = [
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "cp932", "cp949", "big5"),
]


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("vipfast-western", _as_western)


@dataclass(frozen=True)
class TextInMemory:
    """A table that never was a file, such as a request's body. `name` is only for messages."""

    name: str
    content: bytes

    def __str__(self) -> str:
        return self.name

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.content)


class Utf8Source:
    """A plain UTF-8 file stays on disk. Anything else is converted in memory."""

    def __init__(self, path: Path | TextInMemory, encoding: str | None) -> None:
        self.path, self.content = path, None
        with self.open() as file:
            if isinstance(path, Path) and file.read(2) == b"\x1f\x8b":
                self.content = _unpack(path)
        with self.open() as file:
            start = file.read(4096)
        found = _unicode_encoding(start)
        if not (found or encoding) and len(_CONTROL_BYTES.findall(start)) > 4 + len(start) / 20:
            raise VipfastError(f"{path} is not a table of text; {FORMATS_READ}")
        found = found or ("utf-8" if self._is_utf8() else None)
        if found != "utf-8":
            with self.open() as file:
                self.content = self._decode(file.read(), found or encoding).encode()
        else:
            understood(encoding=found)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def size(self) -> int:
        with self.open() as file:
            return file.seek(0, io.SEEK_END)

    def count_lines(self) -> int:
        with self.open() as file:
            return sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(_CHUNK), b""))

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            with self.open() as file:
                while chunk := file.read(_CHUNK):
                    if decoder.getstate()[0] or not chunk.isascii():
                        decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
        return True

    def _decode(self, content: bytes, encoding: str | None) -> str:
        if encoding:
            understood(encoding=encoding)
            try:
                return content.decode(encoding)
            except (LookupError, UnicodeError) as error:
                raise VipfastError(f"cannot read {self.path} as {encoding}: {error}") from None
        guess = _other_script(content)
        understood(encoding=guess or "cp1252")
        repaired(
            f"{self.path} is not in UTF-8; read it as {guess or 'cp1252'}. If ids look wrong, "
            "give --encoding"
        )
        # Decoding as UTF-8 first keeps the rest of a file in which only a few bytes are stray.
        if guess:
            return content.decode(guess, "replace")
        return content.decode("utf-8", "vipfast-western")


def _unicode_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None


def _other_script(content: bytes) -> str | None:
    lines = [line for line in content[:_CHUNK].splitlines() if not line.isascii()][:500]
    text = b"\n".join(lines)
    as_utf8 = text.decode("utf-8", "surrogateescape")
    if not re.search("([\udc80-\udcff][^\\s,;]?){4}", as_utf8):
        return None
    from charset_normalizer import from_bytes

    best = from_bytes(text, cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else None


def _unpack(path: Path) -> bytes:
    packed, unpacked, rows = path.stat().st_size, io.BytesIO(), 0
    with path.open("rb") as raw, gzip.open(raw) as file:
        while chunk := file.read(_CHUNK):
            size, rows = unpacked.tell() + len(chunk), rows + chunk.count(b"\n")
            limits.check_expansion(packed, size, path)
            if rows > limits.MOST_ROWS and size < _SHORTEST_LONG_ROW * rows:
                raise limits.too_many_times(path)
            # Refuse now what would only run out of memory later. What is held already is not free.
            whole = max(_PROJECTION_SHARE * packed / raw.tell(), 1)
            needed = whole * (size + rows * (limits.ROW_BYTES + limits.NUMBER_BYTES))
            if size > limits.SMALL_BYTES / 4:
                limits.check_memory(rows * packed / raw.tell(), needed - size, path)
            unpacked.write(chunk)
    return unpacked.getvalue()

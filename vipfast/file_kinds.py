"""The kinds of file that vipfast writes, told by a name's ending and by a file's first bytes."""

import re
from pathlib import Path
from typing import Literal

from vipfast.errors import VipfastError

Kind = Literal["model", "checkpoint", "ONNX", "HTML", "CSV", "Parquet", "GeoJSON"]
# The usual ending comes first.
ENDINGS: dict[Kind, tuple[str, ...]] = {
    "model": (".vip", ".safetensors"),
    "checkpoint": (".checkpoint", ".ckpt", ".safetensors"),
    "ONNX": (".onnx",),
    "HTML": (".html", ".htm"),
    "CSV": (".csv", ".txt"),
    "Parquet": (".parquet", ".pq"),
    "GeoJSON": (".geojson", ".json"),
}
_OTHER_ENDINGS = re.compile(
    r"\.(sqlite3?|db|duckdb|sql|xls[xmb]?|ods|tsv|jsonl|ndjson|xml|ya?ml|toml|md|py|h5|hdf5?|nc|np[yz]"
    r"|mat|pkl|pickle|pth?|pb|tflite|feather|arrow|orc|avro|dta|sav|rds|shp|gpkg|km[lz]|pdf|docx?"
    r"|pptx?|png|jpe?g|svg|gz|bz2|xz|zst|zip|7z|tar)"
)
_SIGNATURES = {
    "model": re.compile(rb'.{5}\0\0\0\{.*\\"kind\\":\\"model', re.DOTALL),
    "checkpoint": re.compile(rb'.{5}\0\0\0\{.*\\"kind\\":\\"checkpoint', re.DOTALL),
    "safetensors": re.compile(rb".{5}\0\0\0\{", re.DOTALL),
    "ONNX": re.compile(rb"\x08[\x01-\x20][\x12\x1a\x3a]"),
    "Parquet": re.compile(rb"PAR1"),
    "SQLite": re.compile(rb"SQLite format 3"),
    "zip or xlsx": re.compile(rb"PK\x03\x04"),
    "gzip": re.compile(rb"\x1f\x8b"),
    "HTML": re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html)", re.IGNORECASE),
    "GeoJSON": re.compile(rb'\s*\{.*"FeatureCollection"', re.DOTALL),
    "JSON": re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"'),
    "CSV": re.compile(rb"(id\r?\n|[^\0\n,]*,(?! ))[^\0]*\Z"),
}
_START_BYTES = 256


def kind_by_ending(path: Path, *kinds: Kind) -> Kind:
    """Return the one of `kinds` that the ending names, or the first if it names no format."""
    ending = path.suffix.lower()
    if named := [kind for kind in kinds if ending in ENDINGS[kind]]:
        return named[0]
    if _OTHER_ENDINGS.fullmatch(ending) or any(ending in each for each in ENDINGS.values()):
        usual = " or ".join(ENDINGS[kind][0] for kind in kinds)
        raise VipfastError(f"cannot write {path}: {ending} names another format; end it in {usual}")
    return kinds[0]


def kind_of(path: Path) -> str | None:
    """Return what the file's first bytes show it to be."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    return next((name for name, mark in _SIGNATURES.items() if mark.match(start)), None)


def require_same_kind(path: Path, kind: Kind) -> None:
    """Refuse to replace a file of another kind. One that is damaged goes by the usual ending."""
    found = kind_of(path) or (kind if path.suffix.lower() == ENDINGS[kind][0] else None)
    if found == kind or not path.stat().st_size:
        return
    held = f"a {found} file" if found else "a file of another kind"
    raise VipfastError(
        f"{path} is {held}, which a {kind} file must not replace; choose another name, or delete it"
    )

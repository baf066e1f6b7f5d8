"""Writing files so that a crash leaves the previous version whole."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vipfast.errors import VipfastError

PathLike = str | os.PathLike[str]


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """A scratch folder on the same file system as `path`, so that a rename can publish from it."""
    try:
        with tempfile.TemporaryDirectory(prefix=".vipfast-", dir=path.parent) as folder:
            yield Path(folder)
    except OSError as error:
        raise VipfastError(f"cannot write {path}: {error.strerror or error}") from error


def publish(staged: Path, path: Path) -> None:
    with staged.open("rb") as file:
        os.fsync(file.fileno())
    os.replace(staged, path)


def write_atomically(path: PathLike, content: bytes) -> None:
    path = Path(path)
    with staging_folder(path) as folder:
        (folder / "staged").write_bytes(content)
        publish(folder / "staged", path)


def check_writable(path: PathLike) -> None:
    """Fail now rather than after long work."""
    path = Path(path)
    if path.is_dir():
        raise VipfastError(f"cannot write {path}: it is a folder; give a file name")
    with staging_folder(path):
        pass


def existing_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        reason = "it is a folder" if path.is_dir() else "no such file"
        raise VipfastError(f"cannot read {path}: {reason}")
    return path

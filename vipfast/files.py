"""Writing files so that a crash leaves the previous version whole."""

import fcntl
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from vipfast.errors import VipfastError
from vipfast.file_kinds import Kind, kind_by_ending, require_same_kind

PathLike = str | os.PathLike[str]
_STAGING_PREFIX = ".vipfast-staging-"


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """A scratch folder beside `path`, or beside what it links to, for a rename to publish from."""
    try:
        with _scratch(_target(path).parent, partial(Path.mkdir, mode=0o700)) as folder:
            (folder / "files").mkdir()
            yield folder / "files"
    except OSError as error:
        raise VipfastError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def staged_copy(source: Path, folder: Path) -> Iterator[Path]:
    """A hidden copy in `folder`, safely on disk, for where a scratch folder would do harm."""
    with _scratch(folder, Path.touch) as copy:
        shutil.copyfile(source, copy)
        _flush(copy)
        yield copy


@contextmanager
def _scratch(parent: Path, create: Callable[[Path], None]) -> Iterator[Path]:
    """Its process holds a lock on it. One that nobody holds is a killed process's, and goes."""
    for left in parent.glob(f"{_STAGING_PREFIX}*"):
        with suppress(OSError), _locked(left):
            _remove(left)
    while True:
        create(entry := parent / f"{_STAGING_PREFIX}{os.urandom(8).hex()}")
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(entry))
            except (BlockingIOError, FileNotFoundError):
                continue  # another process took it for a leftover, before the lock was ours
            except OSError:
                pass  # this file system has no locks, so nothing on it is taken for a leftover
            stack.callback(_remove, entry)
            yield entry
            return


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """A folder is locked by a file inside, as NFS needs. No link is followed."""
    is_folder = stat.S_ISDIR(entry.lstat().st_mode)
    lock = entry / "lock" if is_folder else entry
    descriptor = os.open(lock, os.O_RDWR | os.O_NOFOLLOW | os.O_CREAT * is_folder, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        lock.stat()  # raises if the last holder has just removed it
        yield
    finally:
        os.close(descriptor)


def _remove(entry: Path) -> None:
    if entry.is_dir():
        shutil.rmtree(entry, ignore_errors=True)
    else:
        entry.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path))


def publish(staged: Path, path: Path, like: Path | None = None) -> None:
    """Replace `path`, or what it links to. Its mode and owner stay, or become those of `like`."""
    path = _target(path)
    with suppress(FileNotFoundError):
        old = (like or path).stat()
        for owner in (-1, old.st_uid):
            with suppress(OSError):  # only root may give a file away
                os.chown(staged, owner, old.st_gid)
        with suppress(PermissionError):  # some file systems have no modes
            staged.chmod(stat.S_IMODE(old.st_mode))
    _flush(staged)
    os.replace(staged, path)


def write_atomically(path: PathLike, content: bytes, like: Path | None = None) -> None:
    path = Path(path)
    with staging_folder(path) as folder:
        (folder / "staged").write_bytes(content)
        publish(folder / "staged", path, like)


def check_writable(path: PathLike) -> None:
    """Refuse now, and not after long work, a path at which no file can be put."""
    if os.path.isdir(path) or os.fspath(path).endswith(os.sep):
        raise VipfastError(f"cannot write {path}: it is a folder; give a file name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise VipfastError(f"cannot write {path}: it is a device or a pipe; give a file name")
    with staging_folder(Path(path)) as folder:
        (folder / _target(Path(path)).name).touch()  # the name may be too long


def output_kind(path: PathLike, *kinds: Kind) -> Kind:
    """Return which of `kinds` to write at `path`. Refuse a name, or a file there, of another."""
    check_writable(path)
    path = Path(path)
    kind = kind_by_ending(_target(path), kind_by_ending(path, *kinds))
    if path.exists():
        with suppress(PermissionError):  # what cannot be read is taken for what its name says
            require_same_kind(path, kind)
    return kind


def existing_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        reason = "it is a folder" if path.is_dir() else "no such file"
        raise VipfastError(f"cannot read {path}: {reason}")
    return path

"""Writing, moving and removing files so that a crash or a power cut leaves none half written."""

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

DRAFT = re.compile(r"\.hivstoch-[0-9a-f]{32}\.partial")  # the name of a temporary file
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_CANNOT_SYNC = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


@contextmanager
def writing(path: Path, *, overwrite: bool = True, sync_name: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write and close, which is then synced and renamed to `path`.

    Without `overwrite`, raise FileExistsError if `path` exists by then. A caller that writes many
    files can turn off `sync_name`, and call `sync_folder` once for all of them.
    """
    draft = path.with_name(f".hivstoch-{uuid.uuid4().hex}.partial")
    try:
        yield draft
        _sync(os.open(draft, os.O_RDWR))  # Windows syncs only a file that is open for writing
        if overwrite or not _linked(draft, path):
            _retried(os.replace, draft, path)
    finally:
        with suppress(OSError):
            remove(draft)
    if sync_name:
        sync_folder(path.parent)


def move(source: Path, target: Path) -> None:
    """Rename a file, or copy and remove it if the target is on another file system."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        _retried(os.replace, source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with writing(target) as draft:
            shutil.copyfile(source, draft)
        try:
            remove(source)
        except OSError:
            remove(target)
            raise


def remove(path: Path) -> None:
    """Remove a file if it is there."""
    with suppress(FileNotFoundError):
        _retried(os.unlink, path)


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk. Does nothing on Windows, which cannot open a folder."""
    with suppress(PermissionError):
        _sync(os.open(folder, os.O_RDONLY))


def _sync(descriptor: int) -> None:
    """Flush and close a file descriptor, tolerating file systems that cannot flush."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _retried(operation: Callable[..., None], *paths: Path) -> None:
    """Retry on PermissionError, which Windows raises while a virus scanner has the file open."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            return operation(*paths)
        time.sleep(pause)
    return operation(*paths)


def _linked(draft: Path, path: Path) -> bool:
    """Hard-link `draft` to `path`, which unlike a rename fails if `path` exists.

    Returns False if the file system has no hard links.
    """
    try:
        os.link(draft, path)
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path)) from None
        return False
    return True

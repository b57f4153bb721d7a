"""Locking a result folder, so that only one process writes to it."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from hivstoch.errors import InputError, RunError
from hivstoch.progress import say

LOCK = ".lock"
_LEASE = f"{LOCK}.lease"
_LEASE_SECONDS = 20.0
# 524 is Linux's own ENOTSUPP, which some network file systems let through.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524}


@contextmanager
def locked(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold the folder, and yield a function that raises an error if that hold has been lost.

    The lock is the operating system's, so it goes when the process does, however that ends. Where
    the file system has none, it is a lease: a file that a thread keeps renewing, and that another
    process takes over once it is no longer renewed.
    """
    try:
        lock = _system_lock(folder) or _lease(folder)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another folder."
        ) from None

    def check() -> None:
        if isinstance(lock, filelock.SoftFileLease) and lock.compromise:
            raise RunError(
                f"This run lost its lock on {folder}, perhaps while it was suspended, and has "
                "stopped writing there. Once no other run is, continue it with --resume."
            )

    try:
        yield check
    finally:
        # On POSIX the file must go while it is held, or it could be the next run's lock that goes.
        # Windows removes no file that is open, so there it can only go afterwards, and safely.
        try:
            is_done = _remove(folder / LOCK)
        finally:
            lock.release()
        if not is_done:
            _remove(folder / LOCK)


def _remove(lock_file: Path) -> bool:
    """Remove the lock's file, unless it is the user's own. Return False if that is refused."""
    try:
        if not lock_file.stat().st_size:  # ours is empty
            lock_file.unlink()
    except OSError as error:
        return not isinstance(error, PermissionError)
    return True


def _system_lock(folder: Path) -> filelock.BaseFileLock | None:
    # filelock's own fallback is for ENOSYS alone, and never frees the lock of another machine.
    lock = filelock.FileLock(
        folder / LOCK, timeout=0, fallback_to_soft=False, preserve_lock_file=True
    )
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return None
    return lock


def _lease(folder: Path) -> filelock.BaseFileLock:
    lease = filelock.SoftFileLease(
        folder / _LEASE, lease_duration=_LEASE_SECONDS, heartbeat_interval=_LEASE_SECONDS / 10
    )
    try:
        lease.acquire(timeout=0)
    except filelock.Timeout:
        patience = 1.5 * _LEASE_SECONDS
        say(f"{folder} is locked. Waiting up to {patience:g} s to see if that run is still going.")
        lease.acquire(timeout=patience)
    return lease

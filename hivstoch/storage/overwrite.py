"""Replacing an old result with a new one, so that one of them is complete at every moment."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from hivstoch import atomic
from hivstoch.errors import InputError, RunError, warn
from hivstoch.model.files.run_record import is_lost, read_record, recovered_record
from hivstoch.storage.ownership import contents, own_files, prune

Move = tuple[Path, Path]
_PAGE = re.compile(r"report\.html|figures/\w+\.(png|svg|pdf)")


def replace_result(path: Path, fresh: Path, *, keep_old: bool = False) -> None:
    """Move the finished result in `fresh` to `path`. Other files in either folder stay.

    The old files are first moved aside to a subfolder, and removed only when the new are in place.
    A run.json is the last to leave and the first to arrive, so that `path` always lists the files
    that are ours. Reading checks that list, and so never takes a half-moved result for whole.
    """
    new = own_files(fresh, read_record(fresh))
    old, is_certain = _old_files(path, new)
    if clash := [name for name in new if name not in old and os.path.lexists(path / name)]:
        raise InputError(
            f"{path / clash[0]} is not a file that hivstoch wrote, so nothing in {path} was "
            f"changed. The new result is in {fresh}."
        )
    places = (path / ("replaced" if k == 1 else f"replaced-{k}") for k in count(1))
    aside = next(place for place in places if not os.path.lexists(place))
    leaving = [(path / name, aside / name) for name in reversed(old)]
    arriving = [(fresh / name, path / name) for name in new]
    try:
        _move_all(leaving)
        _move_all(arriving)
    except BaseException as error:
        whereabouts = _undo(leaving, arriving, path, fresh, aside)
        prune(path, new)
        _remove_if_empty(aside, old)
        if not isinstance(error, OSError):
            warn(f"The result was not replaced. {whereabouts}")
            raise
        raise RunError(
            f"Could not replace {error.filename or path}: {error.strerror or error}. If another "
            f"program has it open, close it. {whereabouts}"
        ) from error
    if is_certain and not keep_old:
        _discard(aside, old)
    elif old:
        warn(f"{path} had lost its run.json, so the files that were in the way are in {aside}.")
    prune(path, old)
    _remove_if_empty(fresh, new)


def _old_files(path: Path, new: Sequence[str]) -> tuple[list[str], bool]:
    """Return the files to replace, and whether a record shows that hivstoch wrote them all."""
    with suppress(InputError):
        return own_files(path, recovered_record(path)), True
    if not is_lost(path):
        return [], True
    known = own_files(path, {})
    needed = {*new, *(name.replace(".parquet", ".csv") for name in new)} - {*known}
    likely = [name for name in contents(path) if name in needed or _PAGE.fullmatch(name)]
    return known + likely, not likely


def _move_all(moves: Sequence[Move]) -> None:
    for source, target in moves:
        atomic.move(source, target)
    for folder in {place for _, target in moves for place in target.parents[:2]}:
        atomic.sync_folder(folder)


def _undo(
    leaving: Sequence[Move], arriving: Sequence[Move], path: Path, fresh: Path, aside: Path
) -> str:
    """Move back what was moved, and return a sentence on where each result is."""
    if not _moved_back(arriving):
        return f"The old result is whole in {aside}. The new is split between {path} and {fresh}."
    if not _moved_back(leaving):
        return f"The new result is whole in {fresh}. The old is split between {path} and {aside}."
    return f"What was in {path} is unchanged, and the new result is whole in {fresh}."


def _moved_back(moves: Sequence[Move]) -> bool:
    try:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                atomic.move(target, source)
    except OSError:
        return False
    return True


def _discard(aside: Path, names: Sequence[str]) -> None:
    try:
        for name in names:
            atomic.remove(aside / name)
    except OSError as error:
        warn(
            f"The new result is whole in {aside.parent}. Some of the old one could not be removed "
            f"({error.strerror or error}), and is in {aside}, which you can delete."
        )
    _remove_if_empty(aside, names)


def _remove_if_empty(folder: Path, names: Sequence[str]) -> None:
    prune(folder, names)
    with suppress(OSError):
        folder.rmdir()

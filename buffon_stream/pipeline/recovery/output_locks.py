"""Claiming what a run needs for itself: the files that it writes, and its checkpoint.

No file may have two writers, and none that a run reads may be written by it. Files are compared by
their identity, so that links and other spellings do not hide a clash. These checks come first, to
refuse a run before it has done anything. The lock that a sink takes when it opens its file is what
settles a race between two runs.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from buffon_stream import advice
from buffon_stream.connectors.destinations import STANDARD_OUTPUT, is_address
from buffon_stream.errors import UsageError
from buffon_stream.file_access.durability import draft_of, make_folder_for, open_locked
from buffon_stream.platforms.files import open_file, try_lock
from buffon_stream.platforms.streams import is_null
from buffon_stream.session.output_sinks import stand_in_sinks
from buffon_stream.session.pipeline_routes import Pipeline, Table
from buffon_stream.session.sessions import Options
from buffon_stream.sinks.output_files import OutputFiles, refuse_other_writers
from buffon_stream.sinks.protocol import Sink
from buffon_stream.sources.same_source import file_identity, is_regular_file


def lock_of(checkpoint: Path) -> Path:
    return checkpoint.with_name(checkpoint.name + ".lock")


def _identity(path: str | Path) -> object:
    """Give a value that is equal for two names of one file, standard output among them."""
    if path not in STANDARD_OUTPUT:
        return file_identity(path)
    return file_identity("/dev/stdout") if is_regular_file("/dev/stdout") else "-"


def refuse_clashes(
    pipeline: Pipeline, options: Options, reports: Sequence[Any] = (), looks_at_locks: bool = True
) -> None:
    """Refuse a run in which two things write one file, or a file that the run reads.

    If it `looks_at_locks`, so is one whose files another run is writing.
    """
    read: list[tuple[str, Any]] = [
        *((f"input {name}", coin.path) for name, coin in pipeline.inputs.items()),
        *(("the table that is read", table.path) for table in _tables(pipeline)),
        ("the entropy source", pipeline.entropy.path),
        ("the tape", options.replay),
        ("the pipeline", pipeline.path),
        *(("a file that an input or machine needs", path) for path in pipeline.code_files),
    ]
    checkpoint = pipeline.checkpoint
    beside = [checkpoint, draft_of(checkpoint), lock_of(checkpoint)] if checkpoint else []
    written: list[tuple[str, Any]] = [
        *((f"output {name!r}", to) for name, to in pipeline.places),
        ("the tape", options.record),
        ("the tape", options.record and draft_of(Path(options.record))),
        *(("the checkpoint", path) for path in beside),
        *(("a report", path) for path in reports),
    ]
    read = [(role, path) for role, path in read if path and is_regular_file(path)]
    written = [
        (role, path)
        for role, path in written
        if isinstance(path, str | os.PathLike) and not is_null(path) and not is_address(str(path))
    ]
    sinks = stand_in_sinks(pipeline)
    _refuse_shared_places(sinks)
    files = [(name, sink.files) for name, sink in sinks if sink.files]
    _refuse_files_in_folders(pipeline, files)
    owners = {file_identity(path): role for role, path in read}
    for role, path in written:
        if (owner := owners.get(_identity(path))) is not None:
            place = "standard output" if path == "-" else path
            raise UsageError(f"{role} would write to {place}, which is {owner}")
        owners[_identity(path)] = role
    for role, path in _parts(files, written, looks_at_locks):
        if (owner := owners.setdefault(_identity(path), role)) != role:
            raise UsageError(f"{role} would write to {path}, which is {owner}")
    for role, path in written if looks_at_locks else ():
        if role != "the checkpoint" and path not in STANDARD_OUTPUT and "\0" not in str(path):
            refuse_other_writers(path)


def _tables(pipeline: Pipeline) -> list[Table]:
    return [output.table for output in pipeline.tables.values() if output.table]


def _refuse_shared_places(sinks: Sequence[tuple[str, Sink]]) -> None:
    """Refuse two sinks for one place that is no file, such as a Redis stream."""
    owners: dict[str, str] = {}
    for name, sink in sinks:
        if (place := sink.exclusive_place) in owners:
            raise UsageError(f"outputs {owners[place]!r} and {name!r} would both write {place}")
        if place:
            owners[place] = name


def _refuse_files_in_folders(pipeline: Pipeline, files: Sequence[tuple[str, OutputFiles]]) -> None:
    """Refuse an output inside a folder that is read, as it could replace a part or become one."""
    folders = [str(table.path) for table in _tables(pipeline) if table.is_folder]
    folders += [coin.folder for coin in pipeline.inputs.values() if coin.folder]
    for (name, own), folder in itertools.product(files, folders):
        if Path(os.path.realpath(own.path)).is_relative_to(os.path.realpath(folder)):
            raise UsageError(
                f"output {name!r} would write to {own.path}, which is inside {folder}, and the run "
                "reads that. Name a file outside that folder"
            )


def _parts(
    files: Sequence[tuple[str, OutputFiles]],
    written: Sequence[tuple[str, Any]],
    looks_at_locks: bool,
) -> Iterator[tuple[str, Path]]:
    """Yield the parts and drafts of each output that exist, or that something else would make."""
    for name, own in files:
        named = (own.path.with_name(os.path.basename(path) or "_") for _, path in written)
        for path in [*(own.existing() if looks_at_locks else ()), *named]:
            if own.part_number(path.name) is not None:
                yield f"output {name!r}", path


def refuse_to_replace(
    pipeline: Pipeline, existing: Sequence[Path], resume: bool, force: bool
) -> None:
    """Refuse output files that exist, unless the run is forced or has a checkpoint to resume."""
    can_resume = resume and pipeline.checkpoint and pipeline.checkpoint.exists()
    if existing and not (force or can_resume or pipeline.is_command):
        how = "it has no checkpoint" if resume else f"only {advice.resume()} may go on with it"
        raise UsageError(f"{existing[0]} exists, and {how}. To replace it, pass {advice.force()}")


@contextmanager
def sole_run(pipeline: Pipeline) -> Iterator[bool]:
    """Lock a pipeline's checkpoint for this block, and say whether it was free.

    Saving replaces the checkpoint, so the lock is a file of its own. Where that cannot be made, the
    pipeline's file is locked in its place.
    """
    assert pipeline.path and pipeline.checkpoint
    lock = lock_of(pipeline.checkpoint)
    with ExitStack() as stack:
        try:
            make_folder_for(lock)
            descriptor = open_locked(lock, 0o600)
        except OSError:  # then saving the checkpoint will fail too, and say why
            is_alone = True
            with suppress(OSError):
                stack.callback(os.close, source := open_file(pipeline.path, os.O_RDONLY))
                is_alone = try_lock(source)
        else:
            is_alone = descriptor is not None
            if descriptor is not None:
                stack.callback(os.close, descriptor)
                stack.callback(lock.unlink, missing_ok=True)
        yield is_alone

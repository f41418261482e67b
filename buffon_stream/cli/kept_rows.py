"""Giving `buffon apply` a checkpoint while it takes rows from a broker to a pipe or another broker.

Such rows cannot be taken back, and may not be drawn again, so they need a spool. Its checkpoint
lives in the user's folder of state, under a digest of the command. It is removed when the spool is
empty at the end. Otherwise the next run of the same command finds it, and sends those rows first.
"""

from __future__ import annotations

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from buffon_stream.errors import log
from buffon_stream.pipeline.recovery.output_locks import lock_of
from buffon_stream.pipeline.recovery.spool import holds_rows, remove_other_spools
from buffon_stream.platforms.files import is_locked, user_state
from buffon_stream.session.output_sinks import stand_in_sinks
from buffon_stream.session.pipeline_routes import Pipeline
from buffon_stream.session.sessions import Options


def _is_free(checkpoint: Path) -> bool:
    return not (lock_of(checkpoint).exists() and is_locked(lock_of(checkpoint)))


@contextmanager
def with_a_checkpoint(
    pipeline: Pipeline, options: Options, command: object
) -> Iterator[tuple[Pipeline, Options]]:
    """Give the pipeline and the options to run with. `command` is what tells one from another.

    A file needs no checkpoint: its rows are acknowledged only when it is finished.
    """
    if options.replay or stand_in_sinks(pipeline)[0][1].files:
        yield pipeline, options
        return
    folder = Path(os.environ.get("BUFFON_STATE_DIR") or Path(user_state(), "buffon-stream"))
    stem = hashlib.sha256(repr((os.getcwd(), command)).encode()).hexdigest()[:24]
    left = next(filter(_is_free, sorted(folder.glob(f"{stem}-*.checkpoint"))), None)
    checkpoint = left or folder / f"{stem}-{secrets.token_hex(4)}.checkpoint"
    if left:
        log.warning("going on where an earlier run of this command left off, as %s says", left)
        options = replace(options, resume=True, force=False)
    try:
        path = checkpoint.with_suffix("")
        yield replace(pipeline, path=path, checkpoint=checkpoint, is_command=True), options
    finally:
        if not _is_free(checkpoint):  # another run took it first
            pass
        elif holds_rows(checkpoint):
            log.warning("some rows were taken and not yet sent. Run the same command to send them")
        else:
            with suppress(OSError):
                checkpoint.unlink()
            remove_other_spools(checkpoint, None)

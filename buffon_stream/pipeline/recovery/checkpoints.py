"""The checkpoint file: what it holds, and how it is written and read.

A checkpoint makes three promises. Each file holds, durably, all that its mark says. Of a source
that may repeat, no bit beyond its `position` has gone into a sample that cannot be taken back.
And no sample beyond the mark of a pipe or a socket has been sent there.

The file is JSON with a version and a digest of its state. It is replaced in one step, so a crash
leaves the old checkpoint or the new one. It holds no seed, password or cell of a table. The names
of the fields below are stored, and every older version must still load.
"""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any

import msgspec

from buffon_stream.errors import UsageError, reason
from buffon_stream.file_access.durability import Checksum
from buffon_stream.planner.stream_versions import VERSIONS
from buffon_stream.runtime.snapshots import Snapshot
from buffon_stream.session.stages import StagePlace
from buffon_stream.sinks.protocol import Mark

# A number in brackets is the version that added a field. Version 3 added `tables`.
CHECKPOINT_VERSION = 4
_Count = Annotated[int, msgspec.Meta(ge=0)]


class SourceState(msgspec.Struct):
    """How far a source has been used, and how to tell that its file is still the same."""

    position: _Count = 0  # bits that may have gone into samples
    size: _Count | None = None  # of a regular file
    digest: str = ""  # of its two ends
    bookmark: tuple[int, ...] = ()  # (2) at or before the position
    checksum: Checksum = Checksum()  # (2) of as much as there has been time to read
    stamp: tuple[int, ...] = ()  # (2) its inode and times. While they stay, it has not changed
    has_grown: bool = False  # (2) if so, its readers' samples cannot be made again
    is_suspect: bool = False  # (2) it failed a health test, so a resume tests it from its start
    settings: str = ""  # (4) a digest of those that decide its bits


class RowsDigest(msgspec.Struct, frozen=True):
    """A digest of a table's first rows."""

    rows: _Count = 0
    sha256: str = ""


class TableState(msgspec.Struct):
    """Where one output stands in its table. It must never hold a cell's value."""

    position: dict[str, Any] | None = None  # in a file, as `TableSource.position` gives it
    digest: RowsDigest = RowsDigest()  # of a pipe's or a command's rows, up to the mark
    columns: str = ""  # only version 3 has it here, and not with the destination


class Recipe(msgspec.Struct):
    """Digests of what decides one output's rows."""

    origin: str  # its table or its feeder
    formulas: str
    repeats: bool = True  # whether its rows can be made again. Once false, it stays so


class DestinationState(msgspec.Struct):
    """One place that an output writes. Its mark is kept under the same key."""

    output: str
    place: str  # a digest of its path or address
    settings: str  # a digest of its format and rotation
    origin: _Count = 0  # the offset in its flow at which its mark counts 0
    columns: str | None = ""  # a digest of those of a file's rows. None if version 2 began it


class Cut(msgspec.Struct, frozen=True):
    """One place through all the stages of a flow."""

    offset: _Count = 0
    stages: dict[str, StagePlace] = {}
    rejects: dict[str, Mark] = {}  # by the destination's key
    position: dict[str, Any] | None = None  # in a broker, as its source gives it


class FlowState(msgspec.Struct):
    """How far a flow has come. Its spool may hold a later cut."""

    cut: Cut = msgspec.field(default_factory=Cut)
    is_spooled: bool = False
    kept_from: _Count = 0  # the spool has every row from this offset up to the cut


class Checkpoint(msgspec.Struct):
    """The state of a whole run. Outputs and sources are under their names.

    A destination's key is its output's name, with a number after it for all but the first.
    """

    pipeline: str = ""  # before version 4, a fingerprint of the whole pipeline
    epoch: _Count = 0  # how many times the run was resumed
    has_grown: bool = False  # version 1 did not say which input had
    outputs: dict[str, Mark] = {}  # by the destination's key
    done: list[str] = []  # the destinations that have ended well
    sources: dict[str, SourceState] = {}
    stream: int = 1  # (2) the stream's version
    counts: dict[str, _Count | None] = {}  # (2) version 1 has them in the fingerprint
    snapshots: dict[str, Snapshot] = {}  # (2) each at or before all that its output's readers need
    tables: dict[str, TableState] = {}  # by the name of an output that reads the table
    run: str = ""  # (4) a random number, which is in the names of its spool's files
    member: str = ""  # (4) another, by which brokers know the run. It outlasts --force
    recipes: dict[str, Recipe] = {}  # (4)
    destinations: dict[str, DestinationState] = {}  # (4)
    flows: dict[str, FlowState] = {}  # (4)
    snapshot_places: dict[str, StagePlace] = {}  # (4)

    @property
    def is_ahead_of_a_cut(self) -> bool:
        """Whether some mark reserves rows of which only a spool can tell if they have left."""
        cuts = {n: f.cut.offset for f in self.flows.values() if f.is_spooled for n in f.cut.stages}
        return any(
            entry.origin + self.outputs.get(key, Mark()).samples > cuts[entry.output]
            for key, entry in self.destinations.items()
            if entry.output in cuts
        )


def _digest(state: object) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def encode(state: dict[str, object]) -> bytes:
    """Give the file's bytes for a `Checkpoint` that has been turned into plain values."""
    versions = {"buffon_checkpoint": CHECKPOINT_VERSION, "stream": state["stream"]}
    return json.dumps({**versions, "state": state, "sha256": _digest(state)}, indent=1).encode()


def load(path: Path) -> Checkpoint:
    """Read a checkpoint, or raise UsageError if it is damaged or of a later release."""
    try:
        with path.open("rb") as file:
            whole = json.loads(file.read(1 << 26))
        versions = whole["buffon_checkpoint"], whole["stream"]
        if versions[0] not in range(1, CHECKPOINT_VERSION + 1) or versions[1] not in VERSIONS:
            raise UsageError(
                f"the checkpoint {path} has versions {versions}: it needs a later release"
            )
        if whole["sha256"] != _digest(whole["state"]):
            raise ValueError
        return msgspec.convert(whole["state"], Checkpoint)
    except OSError as error:
        raise UsageError(f"cannot read the checkpoint {path}: {reason(error)}") from None
    except (ValueError, KeyError, TypeError, RecursionError, msgspec.MsgspecError):
        raise UsageError(f"the checkpoint {path} is damaged, so the run cannot resume") from None

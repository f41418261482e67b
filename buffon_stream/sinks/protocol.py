"""The protocol of a sink, which takes one output's samples or rows to their destination.

A run uses every sink in the same order:

1. It makes the sink, calls `start_at` with the checkpoint's mark, and has it check what it can.
   None of this changes the destination, so a run that is refused leaves everything as it was.
2. It calls `open`, and then `write` for each block.
3. About once a second, even during a write, it calls `mark`. The sink makes what it has written
   durable and says how far that is. A checkpoint stores the mark, and a later run starts at it.
4. It calls `confirm` if the output has ended well, and `close` however it has ended.

The rest of the package never asks what class a sink has. It asks for its `resumption`, which
decides how a checkpoint treats it, and for its `files`.
"""

from __future__ import annotations

import enum
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct, field

from buffon_stream.blocks.bits import Block
from buffon_stream.file_access.durability import Checksum
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS, Encoder, encoder
from buffon_stream.runtime.segments import Send
from buffon_stream.sinks.output_files import OutputFiles

if TYPE_CHECKING:
    from buffon_stream.formats.table_shapes import TableShape
    from buffon_stream.sources.tables.broker_source import BrokerSource


class ReaderLeft(Exception):
    """The consumer closed its end. That ends the output, and is no failure."""


class Mark(Struct, frozen=True, forbid_unknown_fields=True):
    """How far a sink has safely come. Each kind of sink fills in the fields that it needs.

    Checkpoints hold each field under its `name`, which must never change. A new field needs a
    default, since older checkpoints lack it, and a new version of the checkpoint.
    """

    samples: int = field(default=0, name="samples")  # in all. For a table, the rows of its input

    # Of files: the open one's number where they rotate, and the samples and bytes in it.
    part: int = field(default=0, name="part")
    part_samples: int = field(default=0, name="part_samples")
    size: int = field(default=0, name="size")
    tail: str = field(default="", name="tail")  # a digest of its last bytes
    head: Checksum = field(default=Checksum(), name="head")  # a checksum of its first bytes
    odd_bits: str = field(default="", name="odd_bits")  # its last coins, if they fill no byte

    # Of brokers: the number that tells this run's messages from another's, and how many samples
    # the consumers are known to have had.
    writer: int = field(default=0, name="writer")
    read: int = field(default=0, name="read")

    # Of a table that rotates by size: the bytes of the open part's rows, before compression.
    filled: int = field(default=0, name="filled")


class Resumption(enum.Enum):
    """How a run finds its place in a destination after a crash, so that nothing goes out twice."""

    # As for a file: the mark is behind the data, and what came after it is cut off and made again.
    CUT_BACK = enum.auto()
    # As for a broker: nothing can be taken back, but `open` asks how far the destination has come.
    ASK = enum.auto()
    # As for a pipe: nothing can be taken back or asked. So the checkpoint reserves samples before
    # they are written, and a resumed run skips all that was reserved.
    SKIP_AHEAD = enum.auto()
    # As for Kafka: rows may have been seen beyond the mark, or beyond the place that `open` learns.
    # A resumed run sends those again, so they must be the very same rows.
    SEND_AGAIN = enum.auto()


@dataclass(frozen=True)
class Column:
    """What a sink is given to write: the output's name, the type of its samples, and a format."""

    name: str
    dtype: type[np.generic]
    format: str
    count: int | None = None
    batch: int | None = None  # the most samples that a format with batches may hold back
    shape: TableShape | None = None  # if the blocks are a table's rows, and not samples

    @property
    def is_text(self) -> bool:
        """Whether a terminal can show it."""
        return SAMPLE_FORMATS[self.format].is_text

    @property
    def can_restart(self) -> bool:
        """Whether a stream of it can be broken off, and start afresh on a new connection."""
        return SAMPLE_FORMATS[self.format].can_restart

    @property
    def header_holds_count(self) -> bool:
        return not self.shape and SAMPLE_FORMATS[self.format].header_holds_count

    @property
    def packs_bits(self) -> bool:
        return not self.shape and SAMPLE_FORMATS[self.format].packs_bits

    def encoder(self, is_file: bool = False) -> Encoder:
        """Make an encoder for one whole file or stream of this column."""
        return encoder(self.format, self.name, self.dtype, is_file, self.batch)


@dataclass(frozen=True)
class SourceLink:
    """A flow's broker, for a sink that may commit that broker's place with its own rows."""

    source: BrokerSource
    # Gives the source's position after so many of the sink's rows. For rows that an earlier run
    # read, it is known only at the ends of the spool's frames, and is None between them.
    position: Callable[[int], dict[str, Any] | None]
    spooled: int  # the sink's count once it has had all the rows that earlier runs read


class Sink:
    """The base of every sink. One that keeps nothing between runs need only define `write`."""

    # What a sink says of itself.
    resumption = Resumption.SKIP_AHEAD
    files: OutputFiles | None = None  # if it writes regular files
    exclusive_place: str | None = None  # names any other place that two outputs may not share
    service = "its destination"  # who answers `check_destination`, for messages
    samples = 0  # written so far, with those of the runs that this one resumes
    lost = 0  # counted in `samples`, but perhaps not received

    # What the run tells it before `open`.
    writer_name = ""  # tells it from every other sink. A resumed run's has the same
    may_replace = False  # whether the user has allowed it to replace another run's output
    is_recomputable = False  # whether a resumed run can make the very same samples again
    # If this run can: it makes `count` samples again from number `start` on, and sends them.
    remake: Callable[[int, int, Send], Awaitable[None]] | None = None
    # These two are set only if the run keeps a checkpoint. A sink must await the first before it
    # changes anything that an earlier run left. The second saves its mark at once.
    before_first_write: Callable[[], Awaitable[None]] | None = None
    save_mark: Callable[[], Awaitable[None]] | None = None

    @property
    def obstacle(self) -> str:
        """Say what holds up a slow write. Anyone may read it at /healthz, so it names no place."""
        return "its consumer is not reading"

    def commits_for(self, link: SourceLink) -> bool:
        """Say whether it will acknowledge its flow's source itself, with the rows that it writes.

        Only a flow's lone destination is asked, before `open`. If another reader has meanwhile
        taken the rows that the spool holds, `open` moves `samples` past them.
        """
        return False

    def start_at(self, mark: Mark) -> None:
        """Take the place at which `open` will go on. A new output starts at `Mark()`."""
        self.samples = mark.samples

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        """Raise UsageError if what an earlier run wrote is no longer as its mark says."""

    async def check_destination(self) -> bool:
        """Raise UsageError if the destination is another run's. Give False if it does not answer.

        It must not wait long, since no output starts until every sink has been checked.
        """
        return True

    async def open(self) -> None:
        """Claim the destination. A sink that asks how far it has come corrects `samples` here."""

    async def run_beside(self) -> None:
        """Do what must be done even while no block comes, from `open` until it is cancelled."""

    async def write(self, block: Block) -> None:
        """Write a block, and add to `samples` what was written, even if the rest then fails."""
        raise NotImplementedError

    async def mark(self) -> Mark:
        """Make what has been written durable, and say how far that is.

        It may also be called before `open` and after `close`.
        """
        return Mark(self.samples)

    async def confirm(self) -> None:
        """Note that the output has ended well, perhaps with no sample, so it may look complete."""

    async def close(self, is_whole: bool) -> None:
        """Let go of the destination. It is called once, even if `open` failed.

        `is_whole` is false after a stop, and then it must not wait long for a consumer.
        """

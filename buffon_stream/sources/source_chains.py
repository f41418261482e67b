"""Putting together the chain behind a sequential source: read, decode, test, debias and watch."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import HealthError, UsageError
from buffon_stream.file_access.bookmarks import Trail
from buffon_stream.file_access.byte_streams import (
    STALL_SECONDS,
    ByteStream,
    CommandStream,
    open_path,
)
from buffon_stream.file_access.feeds import feed_of
from buffon_stream.machines.factories import promised_maxima
from buffon_stream.runtime.entropy.dealers import BitSource, Dealers
from buffon_stream.runtime.segments import Output
from buffon_stream.sources.coins.coin_files import Decoder, folder_tosses
from buffon_stream.sources.coins.coin_warnings import Watch
from buffon_stream.sources.coins.python_coins import PythonCoin, PythonEstimates
from buffon_stream.sources.entropy.debiasing import debiased
from buffon_stream.sources.entropy.health_tests import HealthTests
from buffon_stream.sources.estimates.estimate_dealer import EstimateDealer, EstimateSource
from buffon_stream.sources.pulled_sources import Pulled
from buffon_stream.sources.specs import ColumnOfRows, Command, Entropy, Input

_DEBIAS = (
    " If its bits are independent, pass --debias peres "
    '(in a pipeline or in Python, debias = "peres").'
)


def _rdseed_blocks() -> Iterator[Bits]:
    from buffon_stream.lanes.jit.cpu_instructions import rdseed

    since = time.monotonic()
    while True:
        if data := rdseed(2048):
            yield Bits.from_bytes(data)
            since = time.monotonic()
        elif time.monotonic() - since > STALL_SECONDS:
            raise HealthError(f"rdseed has given nothing for {STALL_SECONDS:g} s")


def entropy_source(entropy: Entropy) -> Pulled[Bits]:
    """Open a file, a device or rdseed as fair bits that have passed the health tests."""
    read: Callable[[Trail], Iterator[Bits]]
    if entropy.path is None:
        from buffon_stream.lanes.jit.cpu_instructions import has_rdseed

        if not has_rdseed():
            raise UsageError("this CPU has no rdseed instruction. Use os, or a device")
        stream, label, read = None, "the entropy source (rdseed)", lambda _: _rdseed_blocks()
    else:
        stream = open_path(entropy.path, "the entropy source", entropy.format)
        format = entropy.format or ("packed" if stream.is_device else None)
        label, read = (
            stream.label,
            Decoder(feed_of(stream, entropy.path), format, None, entropy.path).blocks,
        )

    def blocks(trail: Trail) -> Iterator[Bits]:
        if not entropy.debias:
            return HealthTests(label, True, _DEBIAS).passed(read(trail))
        raw_trail = Trail(trail.start[2:])
        raw = HealthTests(label, is_fair=False).passed(read(raw_trail))
        tests = HealthTests(f"{label}, once debiased,", is_fair=True)
        return tests.passed(debiased(raw, entropy.debias, trail, raw_trail))

    return Pulled(blocks, label, stream)


def _opened(coin: Input, role: str) -> ByteStream | None:
    """Open an input's file or command. Give None for a folder or a Python object."""
    if isinstance(coin.source, Command):
        return CommandStream(coin.source.arguments, coin.source.folder, role)
    return None if coin.path is None or coin.folder else open_path(coin.path, role, coin.format)


def _watch(name: str, coin: Input, outputs: Sequence[Output], stream: ByteStream | None) -> Watch:
    """Make the watch of an input, with the tightest bounds that it or a machine promises."""
    low, high = coin.promise
    high = min(high, *(promised_maxima(output.root).get(name, high) for output in outputs))
    return Watch(stream.label if stream else f"input {name}", (low, high))


def input_source(name: str, coin: Input, outputs: Sequence[Output], is_inline: bool) -> BitSource:
    """Open an input of tosses."""
    stream = _opened(coin, role := f"input {name}")
    watch = _watch(name, coin, outputs, stream)
    if isinstance(coin.source, ColumnOfRows):
        if not coin.source.open:
            raise UsageError(
                f"{role} is a column of {coin.source.name!r}, which cannot be served. Use buffon "
                "run, or give the input a path or a command"
            )
        source: BitSource = coin.source.open(watch.see)
        return source
    if coin.folder:
        label = f"{role} ({coin.folder})"
        tosses = folder_tosses(coin.folder, coin.format, coin.column, label)
        return Pulled(lambda _: map(watch.see, tosses), label, is_folder=True)
    if not stream:
        return PythonCoin(coin.source, role, watch, is_inline)
    decoder = Decoder(
        feed_of(stream, coin.path), coin.format, coin.column, coin.path or "", coin.sheet
    )
    return Pulled(lambda trail: map(watch.see, decoder.blocks(trail)), stream.label, stream)


def estimate_dealer(
    name: str, coin: Input, outputs: Sequence[Output], is_inline: bool, dealers: Dealers
) -> EstimateDealer:
    """Open an input of estimates, as a dealer of the tosses that they become."""
    source: EstimateSource
    stream = _opened(coin, role := f"input {name}")
    if stream or coin.folder:
        # This import brings the whole reader of tables, which most runs do not need.
        from buffon_stream.sources.estimates.estimate_files import read_estimates

        label = stream.label if stream else f"{role} ({coin.folder})"
        estimates = read_estimates(stream, coin)
        source = Pulled(lambda _: estimates, label, stream, "estimates", is_folder=not stream)
    else:
        source = PythonEstimates(coin.source, role, is_inline)
    return EstimateDealer(name, source, _watch(name, coin, outputs, stream), dealers)

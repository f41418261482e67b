"""`send` and `run`, which deliver the samples of an expression or a pipeline to sinks."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias, Unpack

from numpy.typing import NDArray
from trio.abc import SendChannel

from buffon_stream import advice
from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.api.keywords import (
    Formula,
    PathLike,
    Receiver,
    RunSettings,
    Seed,
    SendSettings,
    with_defaults,
)
from buffon_stream.api.requests import Request
from buffon_stream.api.shared_help import BAD_PIPELINE, BAD_RUN, STATISTICS, documented
from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import is_address
from buffon_stream.errors import UsageError, near_miss
from buffon_stream.formats.sample_encoders import pick_format
from buffon_stream.hints import Number, Whole
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.config.user_code import code_files
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.runtime.nurseries import require_trio, run_to_completion
from buffon_stream.session.pipeline_routes import Pipeline, Route
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.quantities import backlog_size, sample_rate
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options
from buffon_stream.sources.specs import Entropy, stream_version

Target: TypeAlias = PathLike | Receiver | SendChannel[NDArray[Any]]


def lone_pipeline(
    request: Request,
    to: Any,
    format: str | None,
    rate: Any,
    machines: Iterable[PythonName] = (),
    backlog: Any = None,
) -> Pipeline:
    """Make a pipeline whose only output is this request."""
    to = os.fspath(to) if isinstance(to, os.PathLike) else to
    path = to if isinstance(to, str) and not is_address(to) else None
    format = pick_format(format, path, request.output.root.is_coin)
    rate = None if rate is None else sample_rate(rate)
    backlog = None if backlog is None else backlog_size(backlog)
    route = Route(request.output, (Destination(to, None, backlog, format),), request.count, rate)
    code = code_files([*machines, *(coin.source for coin in request.inputs.values())])
    return Pipeline([route], request.entropy, request.inputs, code_files=code)


def overridden(pipeline: Pipeline, seed: Seed, stream: Whole | None) -> Pipeline:
    """Return the pipeline with this seed and stream version in place of its own, if given."""
    entropy = pipeline.entropy if seed is None else Entropy.of(None, seed, None)
    version = stream_version(stream) or pipeline.entropy.stream
    return dataclasses.replace(pipeline, entropy=dataclasses.replace(entropy, stream=version))


async def _stats(pipeline: Pipeline, options: Options) -> dict[str, Any]:
    """Run a pipeline and return its statistics, or raise the error of an output that failed."""
    await run_pipeline(pipeline, options, status := Status())
    for failure in status.failures.values():
        raise failure
    return status.stats()


@documented(SendSettings, Returns=STATISTICS, Raises=BAD_RUN)
async def send(
    expr: Formula, to: Target, n: Number | None = None, **settings: Unpack[SendSettings]
) -> dict[str, Any]:
    """Under Trio, send exact samples somewhere, in arrays, as fast as they are taken there.

    Under asyncio or in a notebook, use `bs.aio.send`.

    Args:
        to: A Trio send channel, which is closed at the end. Or a function, plain or async, that
            takes each array. Or a path, which is overwritten, "-" for standard output, or an
            address that starts with tcp://, unix://, redis:// or kafka://.

    Stopping:
        A cancel stops the work, closes a channel and finishes a file, so that what it holds can
        be read. Then the cancel goes on, and there are no statistics.

    Example:
        >>> import trio
        >>> trio.run(bs.send, "poisson(3)", "counts.npy", 50)["samples"]
        50
    """
    require_trio("send")
    given = with_defaults(settings, SendSettings)
    format, rate, backlog = map(given.pop, ("format", "rate", "backlog"))
    request = Request.of(expr, n, given)
    return await _stats(lone_pipeline(request, to, format, rate, (), backlog), request.options)


@documented(RunSettings, Returns=STATISTICS, Raises=BAD_PIPELINE)
async def run_async(
    pipeline: PathLike,
    *,
    sinks: Mapping[str, Target] | None = None,
    **settings: Unpack[RunSettings],
) -> dict[str, Any]:
    """Under Trio, run a pipeline to its end, as `buffon run` does.

    Under asyncio or in a notebook, use `bs.aio.run_async`.

    Args:
        sinks: Outputs' names, each with what takes its arrays in place of its `to`: a Trio send
            channel, or a function, plain or async.

    Stopping:
        A cancel stops the work, closes the channels and finishes the files.
        A later run with `resume=True` goes on from there.

    Example:
        >>> with open("dice.toml", "w") as file:
        ...     print('outputs.die = {machine="uniform(6)", count=50, to="dice.txt"}', file=file)
        >>> import trio
        >>> trio.run(bs.run_async, "dice.toml")["samples"]
        50
    """
    require_trio("run_async")
    given, sinks = with_defaults(settings, RunSettings), sinks or {}
    loaded = overridden(load_pipeline(pipeline), given.pop("seed"), given.pop("stream"))
    names = list(loaded.requests)
    for name in sinks.keys() & loaded.tables.keys():
        raise UsageError(f"output {name!r} gives rows. To get those in Python, use apply_stream")
    for name in set(sinks) - set(names):
        raise UsageError(f"{pipeline} has no output {name!r}.{near_miss(name, names)}")
    routes = [
        dataclasses.replace(route, destinations=(Destination(sinks[route.output.name]),))
        if route.output.name in sinks
        else route
        for route in loaded.routes
    ]
    with advice.through("pipeline"):
        options = Options(**given | {"workers": plain(given["workers"])})
        return await _stats(dataclasses.replace(loaded, routes=routes), options)


@documented(RunSettings, Returns=STATISTICS, Raises=BAD_PIPELINE)
def run(
    pipeline: PathLike,
    *,
    sinks: Mapping[str, Target] | None = None,
    **settings: Unpack[RunSettings],
) -> dict[str, Any]:
    """Run a pipeline to its end, as `buffon run` does. It blocks.

    Args:
        sinks: Outputs' names, each with a function that takes its arrays in place of its `to`.

    Stopping:
        Ctrl-C stops the work, finishes the files and raises KeyboardInterrupt.
        A later run with `resume=True` goes on from there.

    Example:
        >>> with open("dice.toml", "w") as file:
        ...     print('outputs.die = {machine="uniform(6)", count=50, to="dice.txt"}', file=file)
        >>> bs.run("dice.toml", seed=1)["samples"]
        50
    """
    return run_to_completion(partial(run_async, pipeline, sinks=sinks, **settings))

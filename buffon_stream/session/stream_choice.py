"""Settling which stream version a run follows.

The stream version decides which samples a seed gives, so a run that continues or replays another
must have that run's. A tape's version or a checkpoint's therefore comes first, then the user's
choice, and then the default.
"""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from buffon_stream.errors import UsageError, log
from buffon_stream.graph.nodes import Node
from buffon_stream.planner.stream_versions import for_stream, takes_flips
from buffon_stream.runtime.entropy.tapes import read_head
from buffon_stream.runtime.segments import Output
from buffon_stream.session.pipeline_routes import Pipeline, Route
from buffon_stream.session.sessions import Options
from buffon_stream.sources.specs import Entropy, Input

# As shells, Windows and template tools write one. Any of these may stand inside a longer seed.
_VARIABLE = re.compile(r"\$[{(][A-Za-z_{]|\$[A-Z_]{3,}+\b|\{\{ *[\w.]|%[A-Z_]{3,}+%")


def _warn_of_a_variable(seed: str | None) -> None:
    """Warn if a seed looks like a variable's name. It is a secret, so it is not quoted."""
    if seed and _VARIABLE.search(seed):
        log.warning(
            "the seed looks like a variable, such as ${SEED}, but no variable is expanded here. "
            "That very text is the seed, so every run that has it draws the same samples. "
            "In a pipeline, add version = 2 at the top. Or let a shell fill it in, as in "
            '--seed "$SEED"'
        )


def _is_device(path: str) -> bool:
    try:
        return stat.S_ISCHR((os.fstat(0) if path == "-" else os.stat(path)).st_mode)
    except (OSError, ValueError):  # opening it will say why
        return False


def _default_version(outputs: Sequence[Output], entropy: Entropy, file_version: int) -> int:
    """Choose the version for a run that names none.

    A run that can be repeated must give the same samples for ever, so it keeps version 1. Tables
    came after version 2, and use that. Beside other outputs they take the version of those, so that
    adding a table does not change them. A pipeline file of version 2 always has version 2.
    """
    if file_version > 1 or all(output.root.gives_rows for output in outputs):
        return 2
    can_repeat = entropy.seed is not None or (entropy.path and not _is_device(entropy.path))
    return 1 if can_repeat or not any(o.estimates or takes_flips(o.root) for o in outputs) else 2


def _replan(recipe: Callable[[], Node], version: int, bits_are_dear: bool) -> Node:
    """Plan an output again in a worker process, for the version that the run has settled on."""
    return for_stream(recipe(), version, bits_are_dear)


def _with_estimates(output: Output, inputs: Mapping[str, Input]) -> Output:
    estimates = {name for name, coin in inputs.items() if coin.estimates}
    return replace(output, estimates=output.root.inputs & estimates)


def settled(
    outputs: Sequence[Output],
    entropy: Entropy,
    options: Options,
    resumed: int | None = None,
    inputs: Mapping[str, Input] | None = None,
    file_version: int = 1,
) -> tuple[list[Output], Entropy]:
    """Choose the version, and give the outputs as planned for it and the entropy that names it.

    `resumed` is the version in the checkpoint that the run goes on from, if there is one.
    """
    if file_version == 1:
        _warn_of_a_variable(entropy.seed)
    outputs = [_with_estimates(output, inputs or {}) for output in outputs]
    stored, holder, bits_are_dear = resumed, "checkpoint", not entropy.is_keyed
    if options.replay:
        stored, sequential = read_head(Path(options.replay))
        holder, bits_are_dear = "tape", "flip" in sequential
    if stored and entropy.stream not in (None, stored):
        raise UsageError(f"the {holder} holds stream version {stored}, not {entropy.stream}")
    version = stored or entropy.stream or _default_version(outputs, entropy, file_version)
    planned = [
        replace(
            output,
            root=for_stream(output.root, version, bits_are_dear),
            recipe=output.recipe and partial(_replan, output.recipe, version, bits_are_dear),
        )
        for output in outputs
    ]
    return planned, replace(entropy, stream=version)


def settled_pipeline(pipeline: Pipeline, options: Options, resumed: int | None = None) -> Pipeline:
    """Give a pipeline whose outputs are all planned, and for its stream version."""
    if len(pipeline.routes) < len(pipeline.requests):  # it is only looked at, and not run
        from buffon_stream.session.stage_planning import planned_without_waiting  # slow to import

        pipeline = planned_without_waiting(pipeline)
    outputs, entropy = settled(
        pipeline.outputs, pipeline.entropy, options, resumed, pipeline.inputs, pipeline.version
    )
    routes = [replace(r, output=o) for r, o in zip(pipeline.routes, outputs, strict=True)]
    return replace(pipeline, routes=routes, entropy=entropy)


def settled_route(route: Route, pipeline: Pipeline) -> Route:
    """Plan one more output for the stream version that its pipeline has settled on."""
    assert pipeline.entropy.stream
    output = _with_estimates(route.output, pipeline.inputs)
    root = for_stream(output.root, pipeline.entropy.stream, not pipeline.entropy.is_keyed)
    return replace(route, output=replace(output, root=root))

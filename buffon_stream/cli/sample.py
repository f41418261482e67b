"""buffon sample"""

from __future__ import annotations

import argparse

from buffon_stream.api.delivery import lone_pipeline
from buffon_stream.api.requests import Request, Settings
from buffon_stream.cli.arguments import bounds, by_name
from buffon_stream.cli.common import execute, machine_names, read_expression
from buffon_stream.errors import UsageError, log
from buffon_stream.sources.specs import Input


def _inputs(arguments: argparse.Namespace) -> dict[str, Input]:
    paths, promises = by_name("--input", arguments.input), bounds(arguments)
    columns = by_name("--column", arguments.column)
    formats = by_name("--input-format", arguments.input_format)
    for name in {*columns, *formats, *promises} - set(paths):
        if not arguments.replay:
            raise UsageError(f"there is no input {name!r}. Add --input {name}=PATH")
        paths[name] = "-"  # a tape holds the tosses, but the plan needs the promise
    inputs = {}
    for name, path in paths.items():
        low, high = promises.get(name, (0, 1))
        inputs[name] = Input(
            path, column=columns.get(name), format=formats.get(name), min=low, max=high
        )
    return inputs


def main(arguments: argparse.Namespace) -> int:
    settings = Settings(inputs=_inputs(arguments))
    for key in (
        "seed",
        "stream",
        "entropy",
        "debias",
        "entropy_format",
        "workers",
        "dask",
        "record",
        "replay",
    ):
        settings[key] = getattr(arguments, key)
    request = Request.of(read_expression(arguments), arguments.n, settings, arguments.force)
    for name in request.inputs.keys() - request.output.root.inputs:
        log.warning("the expression does not use the input %s", name)
    machines = machine_names(arguments).values()
    pipeline = lone_pipeline(request, arguments.output, arguments.format, arguments.rate, machines)
    return execute(pipeline, request.options, arguments.stats)[0]

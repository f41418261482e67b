"""`buffon explain`, which shows the graph, value and cost of an expression or pipeline."""

from __future__ import annotations

import argparse
import os
from collections.abc import Collection
from typing import Any

from buffon_stream.analysis.graph_pictures import STYLES
from buffon_stream.api.delivery import overridden
from buffon_stream.api.reports import as_run, exact_biases, explanation, planned
from buffon_stream.api.requests import OUTPUT_NAME
from buffon_stream.cli.printing import print_json
from buffon_stream.cli.settings import bounds, by_name, read_expression
from buffon_stream.errors import UsageError
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.session.sessions import Options
from buffon_stream.session.stream_choice import settled_pipeline


def _counted(count: float, singular: str, plural: str) -> str:
    return f"{count:g} {singular if count == 1 else plural}"


def _print(report: dict[str, Any], biases: Collection[str]) -> None:
    if report["tree"] != [report["formula"]] or report["type"] == "rows":
        print(*report["tree"], sep="\n")
    if report["type"] != "rows":
        _print_value(report, biases)
    for warning in report["warnings"]:
        print(f"warning: {warning}")


def _print_value(report: dict[str, Any], biases: Collection[str]) -> None:
    inputs = ", ".join(name for name in report["inputs"] if name not in biases)
    unknown = f"unknown: it depends on {inputs}" if inputs else "unknown"
    figures = [("value", "value", ".10g")]
    if report["type"] != "bool":
        figures = [("mean", "value", ".10g"), ("standard deviation", "standard_deviation", ".4g")]
    print(f"formula: {report['formula']}")
    for name, key, style in figures:
        print(f"{name}: {unknown if report[key] is None else format(report[key], style)}")
    if report["flips_per_sample"] is not None:
        tosses = [
            f"{_counted(n, 'toss', 'tosses')} of {name}"
            for name, n in report["tosses_per_sample"].items()
        ]
        at = ", ".join(f"{name} = {bias:.4g}" for name, bias in report["cost_biases"].items())
        costs = ", ".join([_counted(report["flips_per_sample"], "flip", "flips"), *tosses])
        how = "about" if report["cost_method"] == "simulated" else "very roughly"
        line = f"cost: {how} {costs} a sample"
        print(f"{line}, at {at}" if at else line)


def main(arguments: argparse.Namespace) -> int:
    subject, biases = arguments.expression, exact_biases(by_name("--bias", arguments.bias))
    is_pipeline = subject.lower().endswith(".toml") or ("." in subject and os.path.isfile(subject))
    if is_pipeline:
        pipeline = overridden(load_pipeline(subject, arguments.set), None, arguments.stream)
        pipeline = settled_pipeline(pipeline, Options())
        roots = {output.name: output.root for output in pipeline.outputs}
        promises = {name: coin.promise for name, coin in pipeline.inputs.items()}
        estimates = [name for name, coin in pipeline.inputs.items() if coin.estimates]
        entropy = pipeline.entropy
    elif arguments.set:
        raise UsageError("--set replaces a key of a pipeline, and this is an expression")
    else:
        root, _, promises = planned(read_expression(arguments), biases, bounds(arguments))
        request = as_run(root, None, arguments.stream)
        roots, entropy = {OUTPUT_NAME: request.output.root}, request.entropy
        estimates = []
    if arguments.graph:
        print(STYLES[arguments.graph](roots, entropy.description))
        return 0
    reports = {name: explanation(root, biases, promises, estimates) for name, root in roots.items()}
    if arguments.json and is_pipeline:
        value = next(iter(reports.values()))["value"] if len(reports) == 1 else None
        machines = [machine for report in reports.values() for machine in report["machines"]]
        print_json({"value": value, "machines": machines, "outputs": reports})
    elif arguments.json:
        print_json(reports[OUTPUT_NAME])
    else:
        for number, (name, report) in enumerate(reports.items()):
            if number:
                print()
            if is_pipeline:
                print(f"output {name!r}")
            _print(report, biases)
    return 0

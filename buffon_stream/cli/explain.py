"""`buffon explain`, which shows the graph, value and cost of an expression or pipeline."""

from __future__ import annotations

import argparse
import os
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

from buffon_stream.analysis.graph_pictures import STYLES, Picture
from buffon_stream.api.delivery import overridden
from buffon_stream.api.reports import as_run, exact_biases, explanation, planned
from buffon_stream.api.requests import OUTPUT_NAME
from buffon_stream.cli.pipeline_outlines import outline_of, output_lines, picture_of, source_lines
from buffon_stream.cli.printing import print_json
from buffon_stream.cli.settings import bounds, by_name, read_expression
from buffon_stream.errors import UsageError
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.session.sessions import Options
from buffon_stream.session.stream_choice import settled_pipeline
from buffon_stream.session.table_rows import table_source


def _counted(count: float, singular: str, plural: str) -> str:
    return f"{count:g} {singular if count == 1 else plural}"


def _print(report: dict[str, Any], biases: Collection[str]) -> None:
    if report["tree"] != [report["formula"]] or report["type"] == "rows":
        print(*report["tree"], sep="\n")
    if report["type"] != "rows":
        _print_value(report, biases)
    if "share_kept" in report:
        print(f"trials kept: {report['share_kept']:.2%}")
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


def _explain_pipeline(arguments: argparse.Namespace, biases: Mapping[str, Fraction]) -> None:
    loaded = load_pipeline(arguments.expression, arguments.set)
    pipeline = settled_pipeline(overridden(loaded, None, arguments.stream), Options())
    if arguments.graph:
        return print(STYLES[arguments.graph](picture_of(pipeline)))
    promises = {name: coin.promise for name, coin in pipeline.inputs.items()}
    estimates = [name for name, coin in pipeline.inputs.items() if coin.estimates]
    outline = outline_of(pipeline)
    reports = {
        output.name: explanation(output.root, biases, promises, estimates)
        | outline["outputs"][output.name]
        for output in pipeline.outputs
    }
    if arguments.json:
        value = next(iter(reports.values()))["value"] if len(reports) == 1 else None
        machines = [machine for report in reports.values() for machine in report["machines"]]
        return print_json({"value": value, "machines": machines, **outline, "outputs": reports})
    for line in (sources := source_lines(outline)):
        print(line)
    for number, (name, report) in enumerate(reports.items()):
        if number or sources:
            print()
        print(f"output {name!r}", *output_lines(report), sep="\n  ")
        own, origin = f"─ {table_source(name)}", f"─ {report['reads'] or 'blank rows'}"
        _print(report | {"tree": [line.replace(own, origin) for line in report["tree"]]}, biases)


def _explain_expression(arguments: argparse.Namespace, biases: Mapping[str, Fraction]) -> None:
    if arguments.set:
        raise UsageError("--set replaces a key of a pipeline, and this is an expression")
    root, _, promises = planned(read_expression(arguments), biases, bounds(arguments))
    request = as_run(root, None, arguments.stream)
    if arguments.graph:
        picture = Picture()
        picture.add_graphs({OUTPUT_NAME: request.output.root}, request.entropy.description, {})
        print(STYLES[arguments.graph](picture))
    elif arguments.json:
        print_json(explanation(request.output.root, biases, promises))
    else:
        _print(explanation(request.output.root, biases, promises), biases)


def main(arguments: argparse.Namespace) -> int:
    subject, biases = arguments.expression, exact_biases(by_name("--bias", arguments.bias))
    if subject.lower().endswith(".toml") or ("." in subject and os.path.isfile(subject)):
        _explain_pipeline(arguments, biases)
    else:
        _explain_expression(arguments, biases)
    return 0

"""`buffon apply`, which puts a table's rows through formulas."""

from __future__ import annotations

import argparse

from buffon_stream.api.requests import OUTPUT_NAME, Setup
from buffon_stream.cli.run_until_stopped import execute
from buffon_stream.cli.settings import machine_names, read_machines, read_settings, table_spec
from buffon_stream.connectors.connector import Destination
from buffon_stream.errors import UsageError, log
from buffon_stream.language.syntax.parser import by_name_alone, parse, parse_assignment
from buffon_stream.pipeline.config.user_code import code_files
from buffon_stream.planner.scope import Scope
from buffon_stream.session.pipeline_routes import Pipeline, Table, TableOutput
from buffon_stream.session.quantities import backlog_size, sample_count, sample_rate, start_time
from buffon_stream.session.table_changes import Changes

_FREE_TO_CHANGE = "force", "stats", "log_format", "rate"  # in a command that goes on after a crash


def main(arguments: argparse.Namespace) -> int:
    if len(arguments.keep) > 1:
        raise UsageError('give --keep once. A product, as in "(age >= 18) * (1/10)", needs both')
    if arguments.rejects is not None and arguments.on_error != "skip":
        raise UsageError("--rejects is a file for the rows that are skipped. Add --on-error skip")
    if arguments.start is not None and arguments.pace is None:
        raise UsageError("--start is the time from which a pace counts. Add such as --pace 1/10")
    coin_formats = [pair for pair in arguments.input_format if "=" in pair]
    setup = Setup.of(read_settings(arguments, coin_formats), arguments.force)
    scope = Scope(*setup.names)
    scope.machines |= read_machines(arguments)
    own = by_name_alone(scope.machines)
    changes = Changes(
        [parse_assignment(text, own) for text in arguments.set],
        parse(arguments.keep[0], own) if arguments.keep else None,
        arguments.drop,
        None if arguments.where is None else parse(arguments.where, own),
        skips_bad_rows=arguments.on_error == "skip",
        pace=None if arguments.pace is None else parse(arguments.pace, own),
        start=None if arguments.start is None else start_time(arguments.start),
    )
    used = {name for formula in changes.formulas for name in formula.names()}
    for name in setup.inputs.keys() - used:
        log.warning("no formula uses the input %s", name)
    backlog = None if arguments.backlog is None else backlog_size(arguments.backlog)
    destination = Destination(
        arguments.output, None, backlog, arguments.format, arguments.output_separator
    )
    table = TableOutput(
        Table("table", table_spec(arguments)),
        changes,
        scope,
        (destination,),
        None if arguments.n is None else sample_count(arguments.n),
        None if arguments.rate is None else sample_rate(arguments.rate),
        rejects=arguments.rejects,
    )
    code = code_files(machine_names(arguments).values())
    tables = {OUTPUT_NAME: table}
    pipeline = Pipeline([], setup.entropy, setup.inputs, code_files=code, tables=tables)
    if table.table and table.table.is_at_broker:
        from buffon_stream.cli.kept_rows import with_a_checkpoint

        command = {k: v for k, v in vars(arguments).items() if k not in _FREE_TO_CHANGE}
        with with_a_checkpoint(pipeline, setup.options, sorted(command.items())) as (run, options):
            return execute(run, options, arguments.stats)[0]
    return execute(pipeline, setup.options, arguments.stats)[0]

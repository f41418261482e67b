"""The flags of each command, and their help."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from buffon_stream import __version__
from buffon_stream.cli.log_formats import LOG_FORMATS
from buffon_stream.errors import near_miss
from buffon_stream.formats.file_formats import READ_FORMATS, WRITTEN_FORMATS
from buffon_stream.passwords import hide_passwords


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # a later flag must not break a script

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"buffon: error: {hide_passwords(message)}. See `{self.prog} --help`\n")


class _Once(argparse.Action):
    """Refuses a second condition, which would silently let through what the first keeps back."""

    def __call__(self, parser: Any, given: Any, value: Any, flag: str | None = None) -> None:
        if getattr(given, self.dest) is not None:
            parser.error(f"give {flag} once. Join conditions with and")
        setattr(given, self.dest, value)


def _one_of(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} or {names[-1]}"


def _add_pairs(parser: Any, flag: str, value: str, text: str) -> None:
    """Add a flag that may be repeated, and whose value is written NAME=VALUE."""
    parser.add_argument(flag, action="append", default=[], metavar=f"NAME={value}", help=text)


def _add_promise_flags(parser: Any) -> None:
    _add_pairs(parser, "--min", "P", "promise that an input's bias is at least P")
    _add_pairs(parser, "--max", "P", "promise that an input's bias is at most P")


def _add_stream_flag(
    parser: Any, default: str = "1 where a run can be repeated, and otherwise 2"
) -> None:
    text = f"the stream's version: 2 is faster and gives other samples (default: {default})"
    parser.add_argument("--stream", metavar="V", type=int, help=text)


def _add_run_flags(parser: Any, *default_stream: str) -> None:
    _add_stream_flag(parser, *default_stream)
    parser.add_argument(
        "--seed", metavar="S", help="an integer or text; the same seed gives the same bytes"
    )
    parser.add_argument("--stats", metavar="PATH", help="write counts, means and costs as JSON")
    parser.add_argument("--record", metavar="TAPE", help="save every bit that the run uses")
    parser.add_argument("--replay", metavar="TAPE", help="make the same samples from a tape")
    parser.add_argument("--workers", metavar="K", type=int, default=1, help="use K cores")
    parser.add_argument("--dask", metavar="ADDRESS", help="compute on a Dask cluster")


def _add_token_flag(parser: Any) -> None:
    parser.add_argument(
        "--token-file", metavar="PATH", help="holds the bearer token (or set BUFFON_TOKEN)"
    )


def _add_report_command(commands: Any, name: str, text: str, subject: str = "EXPR") -> Any:
    parser = commands.add_parser(name, help=text, description=text)
    parser.add_argument("expression", metavar=subject)
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_pairs(parser, "--bias", "P", "take this for the bias of an input coin")
    _add_promise_flags(parser)
    return parser


def _add_sample_command(commands: Any) -> None:
    text = "write samples of an expression"
    parser = commands.add_parser("sample", help=text, description=text)
    parser.add_argument(
        "expression", metavar="EXPR", help='such as pi/4, "exp(-x)" or "poisson(3)"'
    )
    parser.add_argument(
        "-n", metavar="N", help="how many, such as 1e6 (default: until a source ends)"
    )
    _add_output_and_source_flags(
        parser, "samples", "text, packed, npy, csv, jsonl, arrow or parquet"
    )
    _add_pairs(
        parser,
        "--input-format",
        "F",
        "such as packed, bytes, text, csv, json, npy, parquet or xlsx (default: detected)",
    )
    _add_pairs(parser, "--sheet", "SHEET", "the sheet of an input that is a workbook")
    _add_run_flags(parser)


def _add_apply_command(commands: Any) -> None:
    text = "put a table's rows through formulas"
    parser = commands.add_parser("apply", help=text, description=text)
    parser.add_argument(
        "table",
        metavar="TABLE",
        help="a file, a folder of Parquet files, an address at a broker, or - for standard input",
    )
    for flag, value, text in [
        ("--set", "'COLUMN = EXPR'", "replace or add a column. Later ones see the results"),
        ("--keep", "COIN", "keep each row with this chance, such as 1/10"),
        ("--drop", "COLUMN", "leave a column out"),
    ]:
        parser.add_argument(flag, action="append", default=[], metavar=value, help=text)
    parser.add_argument(
        "--where",
        action=_Once,
        metavar="CONDITION",
        help="keep the rows where this holds, after --set",
    )
    parser.add_argument(
        "--pace", metavar="SECONDS", help="the time from one row to the next, such as 1/100"
    )
    parser.add_argument("--start", metavar="TIME", help="when the pace starts (default: now)")
    parser.add_argument(
        "--on-error",
        choices=["fail", "skip"],
        default="fail",
        help="what a bad row does: stop the run (default), or get counted and left out",
    )
    parser.add_argument("--rejects", metavar="FILE", help="write the skipped rows as JSON Lines")
    parser.add_argument("-n", metavar="N", help="read only the first N rows")
    _add_output_and_source_flags(
        parser, "rows", f"{_one_of(WRITTEN_FORMATS)} (default: by name, or the table's)"
    )
    parser.add_argument("--output-separator", metavar="C", help="default: the table's")
    _add_table_flags(parser)
    _add_run_flags(parser, "2")


def _add_output_and_source_flags(parser: Any, items: str, formats: str) -> None:
    """Add the flags that say what a pipeline would say of an output and its sources."""
    places = "a file, tcp://host:port, unix://path, redis://host?stream=KEY or kafka://host/TOPIC"
    parser.add_argument("-o", "--output", metavar="PATH", default="-", help=places)
    parser.add_argument("--format", metavar="F", help=formats)
    parser.add_argument("--rate", metavar="R", help=f"at most R {items} a second")
    parser.add_argument("--backlog", metavar="N", help="unread Redis entries (default 1000)")
    parser.add_argument(
        "--entropy", metavar="SOURCE", help="aes (default), os, rdseed, - or a path"
    )
    parser.add_argument("--entropy-format", metavar="F", help="as --input-format, for the entropy")
    parser.add_argument("--debias", metavar="METHOD", help="von-neumann or peres")
    parser.add_argument(
        "--stretch", action="store_true", help="take only AES keys from the entropy"
    )
    _add_pairs(parser, "--input", "PATH", "a file of tosses, or - for standard input")
    _add_pairs(
        parser, "--column", "COLUMN", "an input's column or key, by name or by number from 1"
    )
    text = "this input gives numbers from 0 to 1, and its bias is their mean"
    parser.add_argument("--estimates", action="append", default=[], metavar="NAME", help=text)
    _add_promise_flags(parser)
    parser.add_argument("--force", action="store_true", help="replace a tape that exists")


def _add_pick_command(commands: Any) -> None:
    text = "draw entries from a list, in a way that others can check"
    parser = commands.add_parser("pick", help=text, description=text)
    parser.add_argument("table", metavar="LIST", help="a table, or a .txt with one entry a line")
    parser.add_argument("-n", metavar="K", required=True, help="how many, without replacement")
    parser.add_argument("--seed", metavar="TEXT", help="the same seed gives the same draw")
    parser.add_argument("--weight", metavar="COLUMN", help="make chances proportional to it")
    parser.add_argument("-o", "--output", metavar="PATH", default="-", help="a file")
    parser.add_argument("--format", metavar="F", help=_one_of(WRITTEN_FORMATS))
    _add_table_flags(parser, "list")


def _add_table_flags(parser: Any, subject: str = "table") -> None:
    group = parser.add_argument_group(f"reading the {subject} (each is detected by default)")
    group.add_argument(
        "--input-format",
        action="append",  # since NAME=F is the format of an input coin
        default=[],
        metavar="F",
        help=_one_of(READ_FORMATS),
    )
    group.add_argument(
        "--sheet",
        action="append",  # since NAME=SHEET is the sheet of an input coin
        default=[],
        metavar="SHEET",
        help="a workbook's sheet, by name or by number from 1",
    )
    group.add_argument("--separator", metavar="C", help="one character, or tab")
    group.add_argument("--decimal", metavar="C", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="E", help="such as utf-8, utf-16 or cp1252")
    group.add_argument("--header", metavar="LINE", type=int, help="its line, or 0 for none")
    group.add_argument("--quoting", metavar="Q", help="standard, or none if quotes are plain text")


def _add_pipeline_commands(commands: Any) -> None:
    text = "run a pipeline's outputs"
    parser = commands.add_parser("run", help=text, description=text)
    parser.add_argument("pipeline", metavar="PIPELINE")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint")
    parser.add_argument(
        "--accept-changes", action="store_true", help="let --resume go on after a formula changed"
    )
    parser.add_argument("--force", action="store_true", help="replace outputs that exist")
    _add_run_flags(parser)
    parser.add_argument(
        "--summary", action="store_true", help="at the end, show each mean beside its true value"
    )
    parser.add_argument("--metrics", metavar="[HOST:]PORT", help="serve /metrics and /healthz")
    parser.add_argument("--metrics-file", metavar="PATH", help="keep the metrics in a file")
    _add_token_flag(parser)

    text = "report every error in a pipeline, without running it"
    parser = commands.add_parser("check", help=text, description=text)
    parser.add_argument("pipeline", metavar="PIPELINE")

    text = "stream a pipeline's outputs over HTTP"
    parser = commands.add_parser("serve", help=text, description=text)
    parser.add_argument("pipeline", metavar="PIPELINE")
    parser.add_argument(
        "--host", metavar="H", default="127.0.0.1", help="beyond loopback, it needs a token"
    )
    parser.add_argument(
        "--port", metavar="P", type=int, default=8000, help="default 8000; 0 picks a free one"
    )
    _add_token_flag(parser)
    _add_stream_flag(parser)
    parser.add_argument(
        "--max-clients", metavar="K", type=int, default=128, help="streams at once (default 128)"
    )
    parser.add_argument(
        "--idle-timeout",
        metavar="SECONDS",
        type=float,
        default=30,
        help="drop a client that is silent or does not read (default 30)",
    )


def _parser() -> tuple[_Parser, dict[str, Any]]:
    parser = _Parser(prog="buffon", description="Endless streams of exactly distributed samples.")
    parser.epilog = "Try: buffon sample pi/4 -n 10"
    parser.add_argument("--version", action="version", version=f"buffon-stream {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_sample_command(commands)
    _add_apply_command(commands)
    _add_pick_command(commands)
    _add_pipeline_commands(commands)
    explain = _add_report_command(
        commands, "explain", "show the chosen graph and its value", "EXPR|PIPELINE"
    )
    explain.add_argument("--graph", choices=["dot", "mermaid"], help="print the dataflow graph")
    verify = _add_report_command(
        commands, "verify", "check a machine by exact enumeration and by sampling"
    )
    verify.add_argument("-n", metavar="N", default="1e6", help="samples to test (default 1e6)")
    verify.add_argument(
        "--tosses", metavar="N", default="1e6", help="tosses to enumerate (default 1e6)"
    )
    cost = _add_report_command(commands, "cost", "measure the flips and tosses of single samples")
    cost.add_argument("-n", metavar="N", default="1e5", help="samples to measure (default 1e5)")
    cost.add_argument("--plot", metavar="FILE", help="draw the histogram and the log tail")
    for report in (verify, cost):
        report.add_argument("--seed", metavar="S", default="1", help="default 1")
        _add_stream_flag(report, "1")
    _add_stream_flag(explain, "what a run would use")
    for name in ("sample", "apply", "explain", "verify", "cost"):
        _add_pairs(
            commands.choices[name], "--machine", "MODULE:FUNCTION", "load a machine of your own"
        )
    for name in ("run", "serve", "check", "explain"):
        text = "replace one key of the pipeline, as in outputs.noisy.rate=50"
        commands.choices[name].add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help=text
        )
    for name in ("sample", "apply", "run", "serve", "check", "explain"):
        commands.choices[name].add_argument(
            "--log-format",
            choices=list(LOG_FORMATS),
            default="text",
            help="json gives one object a line on standard error",
        )
    text = "print the JSON Schema of a pipeline file, for editors"
    commands.add_parser("schema", help=text, description=text)
    machines = commands.add_parser("machines", help="list the named machines")
    machines.add_argument("--json", action="store_true", help="print JSON")
    machines.add_argument("--markdown", action="store_true", help="print a Markdown table")
    return parser, dict(commands.choices)


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parser()
    if argv and not argv[0].startswith("-") and argv[0] not in commands:
        parser.error(f"unknown command {argv[0]!r}.{near_miss(argv[0], commands)}".rstrip("."))
    # An expression such as -log(x)*x is no option. argparse lets a word with a space through.
    words = [
        f"{word} " if re.match(r"-[^-no].*[(*/+^]|-\d.*[^\d.]", word) else word for word in argv
    ]
    arguments, extra = parser.parse_known_args(argv if "pick" in argv[:1] else words)
    if extra:
        command = commands[arguments.command]
        hint = near_miss(extra[0], re.findall(r"--[\w-]+", command.format_usage()))
        hint = hint if extra[0].startswith("-") else " Put an expression in quotes"
        command.error(f"unexpected {extra[0]!r}.{hint}".rstrip("."))
    return arguments

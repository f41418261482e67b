"""The `buffon` command.

Each subcommand is the module of its name, with a `main` that returns the exit status. It is
imported only when it runs, so that `--help` and a mistyped flag cost nothing heavy.
"""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence

from buffon_stream import advice
from buffon_stream.cli import stop_signals
from buffon_stream.cli.arguments import parse_arguments
from buffon_stream.cli.log_formats import logs_json, start_log
from buffon_stream.errors import BuffonWarning, UsageError, describe, log, parts_of
from buffon_stream.passwords import hide_passwords
from buffon_stream.platforms.files import open_file
from buffon_stream.platforms.signals import HANG_UP, TERMINATIONS
from buffon_stream.platforms.streams import settle_standard_output
from buffon_stream.platforms.terminals import is_terminal


def _print_traceback(_kind: object, error: BaseException, _traceback: object) -> None:
    """Print an uncaught error as Python would, but hide passwords in other libraries' errors."""
    text = hide_passwords("".join(traceback.format_exception(error)))
    if logs_json():
        log.error("%s", text)
    else:
        sys.stderr.write(text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit status."""
    stop_signals.forgive_standard_error()
    settle_standard_output()
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    start_log(getattr(arguments, "log_format", "text"))
    warnings.simplefilter("always", BuffonWarning)
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    terminals = [descriptor for descriptor in (0, 1) if is_terminal(descriptor)]
    with stop_signals.on_stop(lambda number: sys.exit(128 + number), TERMINATIONS):
        status = _run(arguments, owns_process=argv is None)
    # Reading or writing a terminal that has hung up fails too, but the hang-up is the cause.
    if HANG_UP and HANG_UP in stop_signals.received and not all(map(is_terminal, terminals)):
        return 128 + HANG_UP
    return status


def _import_for_good(command: str) -> None:
    """Import a subcommand, and keep the garbage collector from walking what that makes.

    Modules last as long as the process. What is made later must stay collectable, or a file
    that a user's own module leaves open would not be flushed at the exit.
    """
    gc.disable()
    try:
        importlib.import_module(f"{__name__}.{command}")
    finally:
        gc.freeze()
        gc.enable()


@advice.through("command")
def _run(arguments: argparse.Namespace, owns_process: bool) -> int:
    try:
        if owns_process:
            _import_for_good(arguments.command)
        status: int = importlib.import_module(f"{__name__}.{arguments.command}").main(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(open_file(os.devnull, os.O_WRONLY), 1)  # or Python would try again at exit
        return 0
    except Exception as error:
        if os.environ.get("BUFFON_DEBUG"):
            sys.excepthook = _print_traceback
            raise
        for part in parts_of(error):
            log.error("%s", describe(part), extra={"output": getattr(part, "output_name", None)})
        return 2 if isinstance(error, UsageError) else 1

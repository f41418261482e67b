"""Printing log records on standard error, as text for people or as JSON for collectors.

The stream is looked up for each record, since the live table puts its own in that place.
"""

from __future__ import annotations

import json
import logging
import sys
from datetime import UTC, datetime

from buffon_stream.errors import current_output, log


class _Text(logging.Handler):
    has_compiled = False

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "compiling"):
            if sys.stderr.isatty() and not self.has_compiled:
                print("buffon: compiling the machines, once for this computer", file=sys.stderr)
            self.has_compiled = True
        else:
            kind = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
            print(f"buffon: {kind}{record.getMessage()}", file=sys.stderr, flush=True)


class _Json(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "compiling"):
            return
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "output": getattr(record, "output", None) or current_output.get(),
            "message": record.getMessage(),
        }
        sys.stderr.write(json.dumps(entry) + "\n")  # in one write, since commands share the stream
        sys.stderr.flush()


LOG_FORMATS = {"text": _Text, "json": _Json}


def start_log(format: str) -> None:
    """Send the package's log to standard error, and nowhere else."""
    log.handlers, log.propagate = [LOG_FORMATS[format]()], False
    log.setLevel(logging.INFO)


def logs_json() -> bool:
    """Say whether standard error is kept for JSON, so that no table may be drawn there."""
    return any(isinstance(handler, _Json) for handler in log.handlers)

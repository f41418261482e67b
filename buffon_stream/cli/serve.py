"""`buffon serve`, which streams a pipeline's outputs over HTTP."""

from __future__ import annotations

import argparse
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buffon_stream.api.delivery import overridden
from buffon_stream.cli.run_until_stopped import until_signal
from buffon_stream.errors import UsageError, import_extra, reason
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.runtime.time_slicing import prompt_threads

if TYPE_CHECKING:
    from buffon_stream.server.serving import Server


def open_server(host: str, port: int, token_file: str | None, **limits: Any) -> Server:
    """Make the HTTP server, with the bearer token from its file or from BUFFON_TOKEN."""
    for module in ("h11", "starlette", "prometheus_client"):
        import_extra(module, "serve")
    from buffon_stream.server.serving import Server

    try:
        token = (
            Path(token_file).read_text("utf-8-sig")
            if token_file
            else os.environ.get("BUFFON_TOKEN")
        )
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read the token in {token_file}: {reason(error)}") from None
    if token_file and not (token and token.strip()):
        raise UsageError(f"the token file {token_file} is empty")
    return Server(host, port, (token or "").strip() or None, **limits)


def main(arguments: argparse.Namespace) -> int:
    pipeline = overridden(load_pipeline(arguments.pipeline, arguments.set), None, arguments.stream)
    limits = {"max_clients": arguments.max_clients, "idle_seconds": arguments.idle_timeout}
    server = open_server(arguments.host, arguments.port, arguments.token_file, **limits)
    with prompt_threads():
        return until_signal(partial(server.serve_pipeline, pipeline))

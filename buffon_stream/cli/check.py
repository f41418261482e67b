"""`buffon check`, which reports every error in a pipeline without running it."""

from __future__ import annotations

import argparse

from buffon_stream.passwords import hide_passwords
from buffon_stream.pipeline.config.checking import check_pipeline


def main(arguments: argparse.Namespace) -> int:
    for note in check_pipeline(arguments.pipeline, arguments.set):
        print(hide_passwords(f"note: {note}"))
    print(f"{arguments.pipeline} has no errors")
    return 0

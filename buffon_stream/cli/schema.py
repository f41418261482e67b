"""`buffon schema`, which prints the JSON Schema of a pipeline file."""

from __future__ import annotations

import argparse

from buffon_stream.cli.printing import print_json
from buffon_stream.pipeline.config.json_schema import json_schema


def main(_arguments: argparse.Namespace) -> int:
    print_json(json_schema())
    return 0

"""Runs of the command with a fault, each forked from one process that has done the imports."""

import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import traceback
from pathlib import Path

_SLOW_MODULES = [
    "pyarrow.parquet",
    "pyarrow.compute",
    "buffon_stream.cli.run",
    "buffon_stream.lanes.jit.code_cache",
    "buffon_stream.session.row_stages",
]


@contextlib.contextmanager
def faulty_runs():
    """Give a function that runs the command in this folder, with a fault of `faulty.py`."""
    command = [sys.executable, "-m", "support.forked_runs"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], **pipes) as parent:

        def run(fault, when, *arguments):
            print(json.dumps([os.getcwd(), fault, when, arguments]), file=parent.stdin, flush=True)
            status = int(parent.stdout.readline())
            return subprocess.CompletedProcess(
                arguments, status, Path("stdout").read_bytes(), Path("stderr").read_text()
            )

        yield run


def _run_as_child(folder, fault, when, arguments):
    from support import faulty

    os.chdir(folder)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor, name in enumerate(["stdout", "stderr"], 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND), descriptor)
    signal.alarm(60)  # which ends a deadlock
    try:
        os._exit(faulty.main(fault, when, arguments))
    finally:
        traceback.print_exc()
        os._exit(99)


if __name__ == "__main__":
    for module in ["support.faulty", *_SLOW_MODULES]:
        importlib.import_module(module)
    for line in sys.stdin:
        if not (child := os.fork()):
            _run_as_child(*json.loads(line))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)

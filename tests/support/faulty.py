"""`python faulty.py FAULT CALL ARGUMENTS…` is `buffon ARGUMENTS…` with a fault at that disk call.

Checkpoints and snapshots come far more often than usual, so that a short run has many.
"""

import errno
import itertools
import os
import signal
import stat
import sys

from buffon_stream import cli
from buffon_stream.pipeline.recovery import resuming
from buffon_stream.runtime import snapshots

FAULTS = ("kill", "hang up", "terminate", "write fails", "disk fills", "sync fails")


def install(fault, when):
    calls, synced = itertools.count(), {}
    real = {name: getattr(os, name) for name in ("pwrite", "fsync", "replace", "ftruncate")}
    fired = []

    def lose_unsynced(descriptor):
        """As Linux does: the data is gone, and the next fsync succeeds."""
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_ino in synced:
            start = synced[status.st_ino]
            real["pwrite"](descriptor, b"?" * max(status.st_size - start, 0), start)

    def wrapper(name):
        def call(*arguments):
            is_due = next(calls) >= when and (not fired or fault == "disk fills")
            if is_due and fault in ("kill", "hang up", "terminate"):
                fired.append(name)
                if fault == "kill" and name == "pwrite" and arguments[2]:
                    real[name](arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
                numbers = {"kill": signal.SIGKILL, "hang up": signal.SIGHUP}
                os.kill(os.getpid(), numbers.get(fault, signal.SIGTERM))
            elif is_due and name == ("fsync" if fault == "sync fails" else "pwrite"):
                fired.append(name)
                if name == "fsync":
                    lose_unsynced(arguments[0])
                code = errno.ENOSPC if fault == "disk fills" else errno.EIO
                raise OSError(code, os.strerror(code))
            if name == "pwrite" and arguments[2]:  # a header is rewritten in place
                inode = os.fstat(arguments[0]).st_ino
                synced[inode] = min(synced.get(inode, arguments[2]), arguments[2])
            elif name == "fsync":
                synced.pop(os.fstat(arguments[0]).st_ino, None)
            return real[name](*arguments)

        return call

    for name in real:
        setattr(os, name, wrapper(name))


def main(fault, when, arguments):
    resuming.INTERVAL, snapshots.SPACING = 0.01, 0
    install(fault, when)
    return cli.main(arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))

"""Filling a Redis stream, and reading it with the source itself."""

import contextlib
import json
import select
import socket
import threading

import pytest

from buffon_stream.connectors.destinations import table_source_for
from buffon_stream.connectors.redis import redis_groups
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.sources.tables.broker_source import Membership
from support.redis_servers import listening


def fill(redis, numbers):
    """Add an entry n=NUMBER with the ID NUMBER-1 for each of a range's numbers."""
    script = "for n = ARGV[1], ARGV[2] do redis.call('XADD', KEYS[1], n .. '-1', 'n', n) end"
    redis("EVAL", script, 1, "s", numbers[0], numbers[-1])


def add_ours(redis, offset, count, data, writer=7):
    redis("XADD", "s", f"{offset + count}-{writer}", "offset", offset, "count", count, "data", data)


def pending(redis):
    return [each[0].decode() for each in redis("XPENDING", "s", "buffon", "-", "+", 10**6)]


def consumers(redis):
    return [each[1].decode() for each in redis("XINFO", "CONSUMERS", "s", "buffon")]


@pytest.fixture
def reader(redis, monkeypatch):
    """Makes sources of the stream, among which a reader counts as dead after a second."""
    for name, seconds in [("BEAT", 0.05), ("RETURN", 0.1), ("DEAD", 1)]:
        monkeypatch.setattr(redis_groups, f"{name}_SECONDS", seconds)
    with contextlib.ExitStack() as stack:

        def make(name="me", position=None, is_alone=False, url=None, **options):
            source = stack.enter_context(table_source_for(TableSpec(url or redis.url(), **options)))
            source.join(Membership(name, is_alone))
            if position:
                source.go_to(json.loads(json.dumps(position)))
            stack.callback((alarm := threading.Timer(60, source.close)).cancel)
            alarm.start()
            return source

        yield make


def rows(source, count):
    """Read until there are at least so many rows."""
    found = []
    while len(found) < count:
        records = source.read().records
        found += [{key: json.loads(bytes(cell)) for key, cell in row.items()} for row in records]
    return found


def numbers(source, count):
    return [int(value) for row in rows(source, count) for value in row.values()]


@contextlib.contextmanager
def lossy_proxy(port):
    """It loses the reply to every seventh request, which Redis has carried out."""
    lost, stop = [], threading.Event()

    def serve(listener):
        requests = 0
        while not stop.is_set():
            if not select.select([listener], [], [], 0.05)[0]:
                continue
            with (
                listener.accept()[0] as client,
                socket.create_connection(("127.0.0.1", port)) as redis,
                contextlib.suppress(ConnectionError),
            ):
                is_doomed = False
                while data := (end := select.select([client, redis], [], [])[0][0]).recv(1 << 20):
                    if end is client and b"\r\nEVAL\r\n" in data:
                        requests += 1
                        is_doomed = requests % 7 == 0
                    if end is redis and is_doomed:
                        lost.append(data)
                        break
                    (redis if end is client else client).sendall(data)

    with listening(serve, stop) as own_port:
        yield own_port, lost

"""Kafka's source and sink, used as a run uses them but with no run around them."""

import contextlib
import json

import trio

from buffon_stream.blocks.rows import Changed
from buffon_stream.connectors.destinations import sink_for, table_source_for
from buffon_stream.formats.batches import JsonBatch, Layout
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.sinks.table_columns import TableColumn
from buffon_stream.sources.tables.broker_source import Membership


def source_at(url, name="first", position=None, alone=False, tolerant=False, columns=None):
    source = table_source_for(TableSpec(url, columns=columns))
    source.join(Membership(name, alone))
    if tolerant:
        source.tolerate_bad_rows()
    if position:
        source.go_to(json.loads(json.dumps(position)))
    return source


def values_of(batch):
    return [{key: json.loads(bytes(raw)) for key, raw in row.items()} for row in batch.records]


def read_rows(source, count):
    rows = []
    while len(rows) < count:
        rows += values_of(source.read())
    return rows


def numbered(start, end):
    return [{"n": n} for n in range(start, end)]


def block_of(rows, kept=None):
    names = list(rows[0])
    batch = JsonBatch.of_rows(names, [row.values() for row in rows], "rows", range(len(rows)))
    return Changed(batch, kept, {})


def sink_at(url, names=("n",), dropped=(), writer=""):
    shape = TableShape.of(names, Layout("jsonl", tuple(names)), dropped=dropped)
    sink = sink_for(url, TableColumn.of("out", shape))
    sink.writer_name = writer
    return sink


@contextlib.asynccontextmanager
async def opened(sink):
    try:
        await sink.open()
        yield sink
    finally:
        await sink.close(is_whole=False)


async def eventually(condition):
    with trio.fail_after(90):
        while not condition():
            await trio.sleep(0.01)

"""The health and the metrics of a whole pipeline: its tables, stages and destinations."""

import json
import math
import os
import socket
import time
from types import SimpleNamespace

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families
from support.helpers import buffon_here, wait_until, write
from support.http_servers import get, serving

from buffon_stream.formats.table_options import TableSpec
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.runtime.entropy.dealers import StreamDealer
from buffon_stream.server.metrics import exposition
from buffon_stream.session import output_health
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.pipeline_routes import Table
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options
from buffon_stream.session.table_feeds import TableFeed

STAGES = """
version = 2
[tables.events]
path = "events.csv"
[outputs.first]
table = "events"
set.y = "x + 1"
on_error = "skip"
to = {to}
[outputs.second]
table = "first"
where = "y > 2"
to = "second.csv"
"""
ROWS = "x\n1\nbad\n2\n3\n"


def figures(text):
    """Give each metric's value by its name and its labels' values."""
    return {
        (sample.name.removeprefix("buffon_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text.decode())
        for sample in family.samples
    }


def test_a_silent_table_has_every_metric_from_the_start(here):
    os.mkfifo("events.csv")
    write("p.toml", STAGES.format(to='["a.csv", "b.jsonl"]'))
    with serving("run", "p.toml", "--metrics", 0) as server:

        def metrics():
            return figures(get(server, "/metrics")[1])

        wait_until(lambda: metrics()["source_idle_seconds", "table events"] > 0.6)
        assert get(server, "/healthz")[0] == 200
        counts = [f"rows_{which}_total" for which in ("in", "kept", "filtered", "rejected")]
        seen = metrics()
        assert [seen[name, output] for name in counts for output in ("first", "second")] == [0] * 8
        assert seen["destination_written_total", "2", "first"] == 0
        with open("events.csv", "w") as fifo:
            print(ROWS, end="", file=fifo, flush=True)
            wait_until(lambda: metrics()["destination_written_total", "1", "second"] == 2)
            wait_until(lambda: metrics()["destination_written_total", "2", "first"] == 3)
            seen = metrics()
    assert [seen[name, "first"] for name in counts] == [4, 3, 0, 1]
    assert [seen[name, "second"] for name in counts] == [3, 2, 1, 0]
    sources = {key[1] for key in seen if key[0] == "source_healthy"}
    assert sources == {"entropy", "table events", "its table"}


def test_statistics_cover_every_stage_and_destination(here):
    write("events.csv", ROWS)
    write("p.toml", STAGES.format(to='["a.csv", "b.jsonl"]'))
    buffon_here("run", "p.toml", "--stats", "stats.json")
    outputs = json.loads((here / "stats.json").read_text())["outputs"]
    assert (outputs["first"]["written"], outputs["first"]["rows_rejected"]) == ([3, 3], 1)
    assert (outputs["second"]["rows_in"], outputs["second"]["rows_filtered"]) == (3, 1)


def test_an_input_that_tosses_an_output_is_no_destination_of_it(here):
    write(
        "p.toml",
        """
        inputs.x.table = "a"
        outputs.a = {machine = "flip", count = 5, to = "a.txt"}
        outputs.b = {machine = "x", count = 5, to = "b.txt"}
        """,
    )
    buffon_here("run", "p.toml", "--metrics-file", "metrics")
    seen = figures((here / "metrics").read_bytes())
    written = {key[1:]: n for key, n in seen.items() if key[0] == "destination_written_total"}
    assert written == {("1", "a"): 5, ("1", "b"): 5}


async def test_a_stalled_destination_is_named_and_only_the_log_has_its_place(
    here, monkeypatch, caplog
):
    monkeypatch.setattr(output_health, "STALL_SECONDS", 0.2)
    os.mkfifo("unread.csv")
    write(
        "p.toml",
        """
        outputs.first = {set.y = "flip", to = ["a.csv", "unread.csv"]}
        outputs.second = {table = "first", to = "second.csv"}
        """,
    )
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_pipeline, load_pipeline("p.toml"), Options(), status := Status())
        await trio.to_thread.run_sync(wait_until, lambda: "unread.csv)" in caplog.text)
        problems, seen = status.output_problems(), figures(exposition(status))
        nursery.cancel_scope.cancel()
    assert problems == {
        "first": "destination 2 (a pipe): its FIFO has no reader",
        "second": "it is held back by output 'first'",
    }
    assert [seen["destination_stalled", number, "first"] for number in "12"] == [0, 1]
    assert seen["destination_blocked_seconds_total", "2", "first"] > 0.2


@pytest.mark.parametrize(
    ("patience", "silence", "is_stalled"),
    [(1, 2, True), (60, 59, False), (60, 61, True), (math.inf, 1e6, False)],
)
async def test_a_table_may_be_silent_for_its_stall_after(patience, silence, is_stalled, mock_clock):
    feed = TableFeed(Table("events", TableSpec("-"), stall_after=patience), SimpleNamespace())
    status = Status({"a": Meter("a", sources=[feed])}, feeds=[feed])
    with feed._waiting():
        mock_clock.jump(silence)
        problems, states = status.output_problems(), status.source_states()
        seen = figures(exposition(status))
    assert problems == ({"a": "its table has stalled"} if is_stalled else {})
    assert states == dict.fromkeys(["its table", "table events"] if is_stalled else [], "stalled")
    assert seen["source_idle_seconds", "table events"] == silence
    assert seen["source_stalled", "its table"] == is_stalled


@pytest.mark.parametrize(
    ("patience", "silence", "state"), [(1, 2, "stalled"), (60, 30, None), (math.inf, 30, None)]
)
def test_an_input_may_be_silent_for_its_stall_after(patience, silence, state):
    dealer = StreamDealer(SimpleNamespace(is_stalled=silence > 5))
    dealer.inbox.busy_since = time.monotonic() - silence
    assert output_health.Source("x", dealer, patience).state == state


def test_a_file_of_version_2_is_served(here):
    os.mkfifo("silent")
    write(
        "p.toml",
        """
        version = 2
        inputs.x = {path = "silent", stall_after = "${PATIENCE:-0.2 s}"}
        outputs.fixed = {machine = "${CHANCE}", to = ["a.txt", "b.txt"]}
        outputs.starved.machine = "x"
        """,
    )
    with serving(
        "serve", "p.toml", "--port", 0, env=os.environ | {"CHANCE": "1 - 0*flip"}
    ) as server:
        assert get(server, "/streams/fixed?n=2") == (200, b"1\n1\n")
        with socket.create_connection(("127.0.0.1", server.port)) as client:
            client.sendall(b"GET /streams/starved?n=1 HTTP/1.1\r\nHost: here\r\n\r\n")
            wait_until(lambda: get(server, "/healthz")[0] == 503)
            health = json.loads(get(server, "/healthz")[1])
    assert health["outputs"] == {"starved": "input x has stalled"}

"""A connector that the package has never heard of needs only its class and a line in the table."""

import json
import threading
from collections import defaultdict
from pathlib import Path

import pytest
import trio
from support.helpers import buffon_here, write
from support.live_tables import cancelled_when

import buffon_stream as bs
from buffon_stream.blocks.bits import as_array
from buffon_stream.connectors import destinations
from buffon_stream.connectors.connector import Connector
from buffon_stream.connectors.files.table_files import TableFileSink
from buffon_stream.connectors.pipes import PipeSink
from buffon_stream.errors import RunError, UsageError
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.formats.batches import JsonBatch, Layout
from buffon_stream.formats.table_input import OpenedTable
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options
from buffon_stream.sinks.protocol import Resumption, Sink
from buffon_stream.sources.tables.broker_source import BrokerSource

pytestmark = pytest.mark.usefixtures("here")
COUNT = 3000


class MemorySink(Sink):
    def __init__(self, name, held, resumption):
        self.exclusive_place, self._held, self.resumption = f"the list {name}", held, resumption

    async def open(self):
        if self.resumption is Resumption.CUT_BACK:
            del self._held[self.samples :]
        elif self.resumption is Resumption.ASK:
            self.samples = len(self._held)

    async def write(self, block):
        self._held += as_array(block).tolist()
        self.samples += len(block)


class MemoryTable(BrokerSource):
    """Gives the list's values that are not yet acknowledged, two at a time."""

    def __init__(self, spec, held, acknowledged):
        super().__init__(spec, "the list")
        self._held, self._acknowledged = held, acknowledged
        self._resumed, self._has_stopped = {"rows": 0, "next": 0}, threading.Event()

    def _open(self):
        self._first = max(self._resumed["next"], *self._acknowledged)
        return OpenedTable(Layout("jsonl", ("x", "secret")), self._pairs())

    def _pairs(self):
        for start in range(self._first, len(self._held), 2):
            rows = [[value, "RAW"] for value in self._held[start : start + 2]]
            yield JsonBatch.of_rows(["x", "secret"], rows, self.label, range(start, start + 2))
        self._has_stopped.wait()
        raise SourceStopped("it was stopped")

    def position(self, rows):
        return {"rows": rows, "next": self._first + rows - self._resumed["rows"]}

    def go_to(self, position):
        self._resumed = position

    def acknowledge(self, position):
        self._acknowledged.append(position["next"])

    def stop(self):
        self._has_stopped.set()

    _release = stop


class Memory(Connector):
    """Takes memory://LOGIN@NAME."""

    noun = "a list"
    schemes = ("memory",)
    address_forms = ("memory://name",)

    def __init__(self):
        self.lists, self.resumption = defaultdict(list), Resumption.ASK
        self.acknowledged = [0]

    def stored_address(self, address):
        return address.partition("@")[2]

    def sink(self, destination, column):
        name = self.stored_address(destination.to)
        return MemorySink(name, self.lists[name], self.resumption)

    def table_source(self, spec):
        return MemoryTable(spec, self.lists[self.stored_address(spec.path)], self.acknowledged)


@pytest.fixture
def memory(monkeypatch):
    connector = Memory()
    monkeypatch.setattr(destinations, "CONNECTORS", [connector, *destinations.CONNECTORS])
    return connector


def pipeline(to, more=""):
    output = f'machine = "poisson(3)"\ncount = {COUNT}\nto = "{to}"\n{more}'
    return write("p.toml", f"[entropy]\nseed = 1\n[outputs.o]\n{output}")


async def unbroken_samples():
    await bs.run_async(pipeline("whole.txt"), force=True)
    return list(map(int, Path("whole.txt").read_text().split()))


@pytest.mark.parametrize("resumption", Resumption)
async def test_a_stopped_run_goes_on_where_it_was(memory, resumption):
    memory.resumption, held = resumption, memory.lists["a"]
    pipeline("memory://old@a", "rate = 1000")
    await cancelled_when(lambda: held)
    assert 0 < (before := len(held)) < COUNT
    stats = await bs.run_async(pipeline("memory://new@a"), resume=True)
    assert stats["samples"] == COUNT - before
    assert held == await unbroken_samples()


@pytest.mark.parametrize("resumption", [Resumption.CUT_BACK, Resumption.ASK])
async def test_a_destination_that_is_ahead_of_its_mark_gets_no_sample_twice(memory, resumption):
    whole = await unbroken_samples()
    memory.resumption, held = resumption, memory.lists["a"]
    pipeline("memory://me@a", "rate = 1000")
    await cancelled_when(lambda: held)
    held[:] = whole[: len(held) + 7]  # as if the run had crashed after these, with no checkpoint
    await bs.run_async(pipeline("memory://me@a"), resume=True)
    assert held == whole


def test_a_destination_that_lost_its_end_is_filled_again(memory):
    bs.run(pipeline("memory://me@a"))
    whole = list(held := memory.lists["a"])
    del held[100:]
    assert bs.run("p.toml", resume=True)["samples"] == COUNT - 100
    assert held == whole


def from_the_list(more, login="me"):
    table = f'[tables.t]\nfrom = "memory://{login}@a"\n'
    return write("p.toml", f'{table}[outputs.o]\ntable = "t"\ndrop = "secret"\n{more}')


def test_it_gives_a_table_too_and_only_the_rows_that_are_used_are_acknowledged(memory):
    memory.lists["a"] += [3, 1, 4, 1, 5, 9]
    for login, count, settings in [("old", 1, {}), ("new", 3, {"resume": True})]:
        bs.run(from_the_list(f'set.y = "2*x"\nto = "o.csv"\ncount = {count}', login), **settings)
        assert max(memory.acknowledged) == count
    assert Path("o.csv").read_text().split() == ["x,y", "3,6", "1,2", "4,8"]


async def test_a_stop_ends_a_brokers_table_and_leaves_it_the_rows_that_wait_for_a_rate(memory):
    memory.lists["a"] += range(1000)
    from_the_list('to = "o.csv"\nrate = 50')
    for _ in range(2):
        before = max(memory.acknowledged)
        await cancelled_when(lambda: max(memory.acknowledged) > before + 2, resume=True)  # noqa: B023
        assert max(memory.acknowledged) < 500
        assert Path("o.csv").read_text().split()[1:] == list(
            map(str, range(max(memory.acknowledged)))
        )


async def test_health_names_a_broker_that_is_away_while_rows_are_in_hand(memory, monkeypatch):
    memory.lists["a"] += range(1000)
    pipeline = load_pipeline(from_the_list('to = "o.csv"\nrate = 1'))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_pipeline, pipeline, Options(), status := Status())
        while not status.meters or not status.meters["o"].samples:
            await trio.sleep(0.01)
        assert not status.output_problems()
        monkeypatch.setattr(MemoryTable, "problem", "the list does not answer")
        assert status.output_problems() == {"o": "the list does not answer"}
        nursery.cancel_scope.cancel()


def test_rows_that_only_the_spool_has_are_not_dropped_by_accident(memory, monkeypatch):
    async def fail(*_):
        raise RunError("the disk is full")

    memory.lists["a"] += range(4)
    from_the_list('set.x = "x + 100"\nto = "o.csv"\ncount = 4')
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(TableFileSink, "write", fail)
        bs.run("p.toml")
    assert max(memory.acknowledged) >= 2
    with pytest.raises(UsageError, match="took from a broker"):
        bs.run("p.toml")
    memory.lists["a"][:2] = ["gone", "gone"]
    bs.run("p.toml", resume=True)
    assert Path("o.csv").read_text().split() == ["x", "100", "101", "102", "103"]


def test_apply_sends_first_what_a_failed_run_of_the_same_command_took(memory, monkeypatch):
    async def fail(*_):
        raise RunError("the pipe is broken")

    memory.lists["a"] += range(4)
    command = "apply", "memory://me@a", "--drop", "secret", "-n", "4", "--format", "csv", "-o", "/dev/null"  # fmt: skip
    with monkeypatch.context() as patch:
        patch.setattr(PipeSink, "write", fail)
        buffon_here(*command, status=1)
    assert max(memory.acknowledged) >= 2
    buffon_here(*command, "--stats", "s.json")
    assert json.loads(Path("s.json").read_text())["rows_kept"] == 4
    assert not list(Path("state").iterdir())


def test_apply_acknowledges_the_rows_of_a_file_only_once_it_is_whole(memory):
    memory.lists["a"] += [1, 2, 3, -4]
    command = "apply", "memory://me@a", "--set", "x = poisson(x)", "-o", "o.csv", "-n"
    buffon_here(*command, "4", status=1)
    assert memory.acknowledged == [0]
    buffon_here(*command, "3")
    assert memory.acknowledged == [0, 3]


def test_a_coin_from_it_repeats_no_toss_and_puts_nothing_else_in_the_spool(memory):
    memory.lists["a"] += (tosses := [number % 3 == 0 for number in range(40)])
    coin = 'inputs.x = { from = "memory://me@a", column = "x" }\n'
    for count in (3, 8, 21):
        bs.run(
            write("p.toml", f'{coin}outputs.x = {{ to = "o.txt", count = {count} }}'), resume=True
        )
        assert not any(b"RAW" in path.read_bytes() for path in Path().glob("*.spool/*"))
    assert Path("o.txt").read_text().split() == [str(int(toss)) for toss in tosses[:21]]


@pytest.mark.parametrize(
    ("to", "more", "cause"),
    [
        ("memory://me@a", "rotate = 1000", "only a file can rotate"),
        ("memry://me@a", "", "Write memory://name, tcp://"),
        ("memory://me@a", '[outputs.p]\nmachine = "flip"\nto = "memory://you@a"', "both write the"),
    ],
)
def test_the_usual_refusals_cover_it(memory, to, more, cause):
    with pytest.raises(UsageError, match=cause):
        bs.run(pipeline(to, more))
    assert not memory.lists["a"]

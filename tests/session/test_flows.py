"""Rates, health and channels, on Trio's mock clock."""

import pytest
import trio
import trio.testing
from support.helpers import graph

from buffon_stream.connectors.python_targets import PythonSink
from buffon_stream.runtime.channels import Channel, Inbox
from buffon_stream.runtime.entropy.dealers import KeyedDealer, dealing
from buffon_stream.runtime.entropy.keys import Keys
from buffon_stream.runtime.producer import Producer
from buffon_stream.runtime.segments import Output
from buffon_stream.session.flows import Flow
from buffon_stream.session.output_meters import Meter


async def flow_for(seconds, consumer, meter, rate=None):
    async with dealing(dealers := {"flip": KeyedDealer(Keys("1"))}):
        producer = Producer(Output("a", graph("flip")), dealers)
        with trio.move_on_after(seconds):
            await Flow.lone(producer, PythonSink(consumer), meter, rate).run()


async def test_a_rate_holds_on_a_loop_that_is_often_late(autojump_clock):
    async def hog():
        while True:
            await trio.sleep(0.17)
            for _ in range(3):
                autojump_clock.jump(0.06)
                await trio.lowlevel.checkpoint()

    async def read(block):
        pass

    async with trio.open_nursery() as nursery:
        nursery.start_soon(hog)
        await flow_for(20, read, meter := Meter("a"), rate=1000)
        nursery.cancel_scope.cancel()
    assert meter.samples == pytest.approx(20_000, rel=0.05)


async def test_a_slow_consumer_earns_no_burst(autojump_clock):
    async def read(block):
        if not meter.samples:
            await trio.sleep(4)

    await flow_for(5, read, meter := Meter("a"), rate=1000)
    assert 1000 <= meter.samples <= 1200


@pytest.mark.parametrize(
    ("is_served", "problem"), [(False, "its consumer is not reading"), (True, None)]
)
async def test_a_slow_client_is_no_problem_of_a_server(is_served, problem, autojump_clock):
    async def never_reads(block):
        await trio.sleep_forever()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(flow_for, 20, never_reads, meter := Meter("a", is_served=is_served))
        await trio.sleep(10)
        assert meter.is_stalled
        assert meter.problem == problem


async def test_a_cancelled_reader_withdraws_its_request():
    asked, inbox = [], Inbox()

    async def make(count):
        asked.append(count)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(Channel(inbox, make).take, 1)
        await trio.testing.wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(inbox.serve)
        await Channel(inbox, make).take(2)
        nursery.cancel_scope.cancel()
    assert asked == [2]

"""`buffon check` finds every error, each with its line, and touches nothing that is live."""

import itertools
import os
import re
import socket
import sys
from contextlib import suppress

import pytest
from support.helpers import buffon_here

import buffon_stream as bs
from buffon_stream.file_access.durability import open_locked
from buffon_stream.pipeline.config import schema
from buffon_stream.pipeline.config.checking import check_pipeline

# Each line that ends in #! has one mistake, and no other line may be blamed.
BAD_FILES = {
    "keys": """
        version = 2
        chekpoint = "a" #!
        [entropy]
        stream = 3 #!
        debias = "no" #!
        [outputs.a]
        machine = "poisson(-1)" #!
        count = -1 #!
        rate = "${NO_SUCH_VARIABLE}" #!
        to = 5 #!
        [outputs.b]
        mashine = "1/2" #!
    """,
    "names that depend on a mistake": """
        [inputs.x]
        pth = "x.txt" #!
        [inputs.y]
        path = "t.csv"
        max = "1/" #!
        [machines]
        first = "exp(" #!
        second = "first * x"
        third = "2*y"
        loop = "pool" #!
        pool = "loop"
        [outputs.second]
        [outputs.c]
        machine = "third * pool"
        [outputs.d]
        table = "c"
        where = "c"
    """,
    "a chain over a header": """
        [tables.t]
        path = "t.csv"
        [outputs.last]
        table = "first"
        set.c = "a + b + ms"
        where = "user > 1" #!
        [outputs.first]
        table = "t"
        keep = "3/2" #!
        set.a = "mss + 1" #!
        set.b = "a +" #!
        set.ms = "a + b"
        where = "nothing > 1" #!
        drop = ["user", "none"] #!
    """,
    "listed columns": """
        [tables.t]
        command = ["cat"]
        columns = ["ms"]
        [outputs.a]
        table = "t"
        set.b = "user" #!
    """,
    "unknown columns": """
        [tables.t]
        command = ["cat"]
        [outputs.a]
        table = "t"
        set.b = "anything + poisson(1, 2, 3)" #!
        drop = "user"
        [outputs.b]
        table = "a"
        where = "user > other" #!
    """,
    "sources": """
        [tables.t]
        path = "missing.csv" #!
        [tables.u]
        path = "t.csv"
        header = -1 #!
        [inputs.x] #!
        path = "t.csv"
        column = "usr"
        [inputs.y]
        python = "no_such_module:coin" #!
        [outputs.a]
        table = "t"
        set.b = "c + toss(x*y)"
        [outputs.b]
        table = "u"
        set.b = "poison(c)" #!
    """,
    "clashes": """
        [tables.t]
        path = "t.csv"
        [outputs.a]
        table = "t"
        to = ["a.csv", "b.csv"]
        on_error = "skip"
        rejects = "t.csv" #!
        [outputs.b]
        machine = "1/2"
        to = "./b.csv" #!
        [outputs.c]
        machine = "1/2"
        to = "tcp://nowhere" #!
    """,
}


@pytest.fixture(autouse=True)
def _table(here):
    (here / "t.csv").write_text("user,ms\n1,20\n0,30\n")


def blamed_lines(errors):
    return [int(line) for line in re.findall(r"^buffon: error: p.toml, line (\d+)", errors, re.M)]


@pytest.mark.parametrize("name", BAD_FILES)
def test_every_mistake_is_reported_once_in_the_order_of_lines(name, here):
    (here / "p.toml").write_text(text := BAD_FILES[name])
    errors = buffon_here("check", "p.toml", status=2).stderr
    marked = [number for number, line in enumerate(text.split("\n"), 1) if line.endswith("#!")]
    assert blamed_lines(errors) == marked, errors
    assert errors.count("buffon: error") == len(marked)
    assert sorted(os.listdir()) == ["p.toml", "t.csv"]


def test_any_value_in_any_key_gives_only_errors_of_usage(here):
    (here / "p.toml").write_text("""
        version = 2
        tables.t.path = "t.csv"
        inputs.x = {path = "t.csv", column = "user"}
        outputs.a = {table = "t", set.b = "ms + toss(x)", on_error = "skip", to = "a.csv"}
        outputs.b = {table = "a", where = "b > 1"}
        outputs.c = {machine = "x", to = "-"}
    """)
    assert check_pipeline("p.toml")
    sections = {"entropy": schema.Entropy, "tables.t": schema.Table, "inputs.x": schema.Input}
    sections |= {"outputs.a": schema.Output, "outputs.c": schema.Output}
    keys = [f"{at}.{key}" for at, kind in sections.items() for key in kind.__struct_encode_fields__]
    values = ["", "[]", r'"\u0000:a"']
    for key, value in itertools.product([*keys, *schema.File.__struct_fields__], values):
        with suppress(bs.UsageError):
            check_pipeline("p.toml", [f"{key}={value}"])


def test_a_run_gives_all_the_errors_that_need_the_header(here):
    text = (
        'tables.t.path = "t.csv"\n[outputs.a]\ntable = "t"\nto = "a.csv"\nset.a = "b"\nset.c = "d"'
    )
    (here / "p.toml").write_text(text)
    assert blamed_lines(buffon_here("run", "p.toml", status=2).stderr) == [5, 6]


def test_a_file_of_endless_errors_gets_a_hundred(here):
    (here / "p.toml").write_text("".join(f"outputs.a{n}.machine = '('\n" for n in range(5000)))
    errors = buffon_here("check", "p.toml", status=2).stderr
    assert blamed_lines(errors) == list(range(1, 101))
    assert "no further" in errors.splitlines()[-1]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_nothing_is_started_opened_or_imported(here):
    os.mkfifo("live")  # opening it would wait for ever
    (here / "mine_unseen.py").write_text("open('imported', 'w')")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (here / "p.toml").write_text(f"""
            tables.t.command = ['{sys.executable}', "-c", "open('started', 'w')"]
            tables.u.path = "live"
            inputs.x.python = "mine_unseen:coin"
            machines.mine.python = "mine_unseen:machine"
            outputs.a = {{table = "t", set.b = "mine(x, 1/3)", to = "a.csv"}}
            outputs.b = {{table = "u", to = "tcp://127.0.0.1:{listener.getsockname()[1]}"}}
            outputs.c.machine = "mine(x) * x"
        """)
        printed = buffon_here("check", "p.toml").stdout.decode()
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert sorted(os.listdir()) == ["live", "mine_unseen.py", "p.toml", "t.csv"]
    assert "note: p.toml, line 8, outputs.c: it has no `to` and nothing reads it" in printed
    errors = buffon_here("check", "p.toml", "--set", "outputs.c.machine=mine(z)", status=2).stderr
    assert "--set outputs.c.machine: unknown name 'z'" in errors


def test_a_pipeline_can_be_checked_while_it_runs(here):
    (here / "p.toml").write_text('outputs.a = {machine = "1/2", to = "a.txt"}')
    descriptor = open_locked(here / "a.txt", 0o600)
    try:
        assert buffon_here("check", "p.toml").stdout == b"p.toml has no errors\n"
    finally:
        os.close(descriptor)

"""buffon-stream beside its peers, in one process. Prints Markdown tables.

Usage: python benchmarks/speed.py [SECTION ...]
"""

from __future__ import annotations

import os
import random
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from processes import BUFFON, port_of, running
from timing import best_seconds, heading, row, run_sections, verdict

import buffon_stream as bs
from buffon_stream.blocks.bits import Bits
from buffon_stream.sinks.formats import encoder
from buffon_stream.sources.health import HealthTests

COINS, NUMBERS = 2**26, 2**24
rng = np.random.default_rng(1)

PAPER = [
    "conj(coin(1/3), coin(3/5))",
    "even(coin(1/3))",
    "bernstein(coin(1/3), [0, 1/4, 1, 1/2])",
    'vn_value("sorted", coin(1/3), 0)',
    'vn_value("cyclic", coin(1/3), 1)',
    'vn_value("alternating_even", coin(1/4), 0)',
    'vn_value("alternating_odd", coin(1/3), 1)',
    'vn_trials("sorted", coin(1/3), 1)',
    'vn_trials("cyclic", coin(1/3), 1)',
    "vn_polylog(1, flip)",
    "vn_polylog(3, flip)",
    "bbp()",
    "ballot(flip)",
    "ballot(coin(3/5), 2)",
    "bridge(coin(3/5), 3)",
    'grammar(coin(3/5), "Y = H Y Y Y | T")',
    "rama()",
    "machin()",
    "pi8()",
    "integral(even(w), w, coin(3/5))",
    "integral(integral(even(u*v), u), v)",
    "integral(integral(integral(even(u*v*w), u), v), w)",
    "integral(sqrt(1/(2 - w**2)), w)",
    "mean(integral(conj(ballot(w*w), even(w)), w, flip), compl(ballot(square(flip))))",
    "cos(coin(1/3))",
    "sqrt(coin(1/3))",
    "log(1 + coin(1/3))",
    "atan(coin(1/3))",
    "asin(coin(1/3))/2",
]


def compare(
    label: str,
    ours: Callable[[], object],
    theirs: Callable[[], object],
    counts: tuple[int, int],
    target: float | None,
    repeats: int = 5,
) -> None:
    ours()  # compiles, if the cache is cold
    # The peer goes twice in a row: after a pause, its large arrays can be slow to get memory for.
    seconds, *peer_seconds = best_seconds(ours, theirs, theirs, repeats=repeats)
    mine, other = 1e9 * seconds / counts[0], 1e9 * min(peer_seconds) / counts[1]
    row(label.replace("|", "\\|"), mine, other, other / mine, verdict(other / mine, target))


def against_numpy(expr: str, target: float | None, repeats: int = 5, **settings: object) -> None:
    label = ", ".join([f"`{expr}`", *(f"{key}={value}" for key, value in settings.items())])
    ours = partial(bs.sample, expr, COINS, **{"seed": 1, **settings})
    compare(label, ours, lambda: rng.random(COINS) < 0.7, (COINS, COINS), target, repeats)


def coins() -> None:
    heading("Coins, against `rng.random(n) < p`", "Ours", "ns", "NumPy ns", "Ratio", "Target")
    against_numpy("pi/4", 4)
    against_numpy("pi/4", 10, packed=True)
    against_numpy("exp(-coin(1/3))", 1.5)
    against_numpy("machin()", 1)
    for expr in ("pi/4", "exp(-coin(1/3))", "machin()"):
        against_numpy(expr, None, seed=None)
    for workers in (1, 2):
        against_numpy("ballot(coin(9/10))", None, repeats=3, workers=workers)
    os.environ["BUFFON_PDEP"] = "portable"
    compare("`pi/4`, portable pdep", partial(bs.sample, "pi/4", COINS, seed=1),
            lambda: rng.random(COINS) < 0.7, (COINS, COINS), None)  # fmt: skip
    del os.environ["BUFFON_PDEP"]


def paper() -> None:
    heading("The paper's machines, against the same", "Ours", "ns", "NumPy ns", "Ratio", "Target")
    for expr in PAPER:
        against_numpy(expr, 1, repeats=3)


def laws() -> None:
    heading("Laws, against NumPy's inexact ones", "Ours", "ns", "NumPy ns", "Ratio", "Target")
    for expr, theirs, target in [
        ("poisson(coin(1/2))", partial(rng.poisson, 0.5), 2),
        ("logarithmic(coin(1/2))", partial(rng.logseries, 0.5), 2),
        ("poisson(1/2)", partial(rng.poisson, 0.5), 4),
        ("geometric(1/2)", partial(rng.geometric, 0.5), 4),
        ("poisson(1000)", partial(rng.poisson, 1000), 2),
        ("poisson(1e9)", partial(rng.poisson, 1e9), None),
        ("uniform(6)", partial(rng.integers, 0, 6), None),
        ("exponential()", rng.standard_exponential, None),
        ("normal()", rng.standard_normal, 0.05),
    ]:
        ours = partial(bs.sample, expr, NUMBERS, seed=1)
        compare(f"`{expr}`", ours, partial(theirs, NUMBERS), (NUMBERS, NUMBERS), target)


def peers() -> None:
    import fldr
    import opendp.prelude as dp

    heading("Exact samplers, on the `os` source", "Ours", "ns", "Peer ns", "Ratio", "Target")
    dp.enable_features("contrib")
    domain, zeros = dp.vector_domain(dp.atom_domain(T=int)), [0] * 20_000
    for expr, noise in [
        ("discrete_gaussian(10)", dp.m.make_gaussian(domain, dp.l2_distance(T=int), 10.0)),
        ("discrete_laplace(10)", dp.m.make_laplace(domain, dp.l1_distance(T=int), 10.0)),
    ]:
        ours = partial(bs.sample, expr, NUMBERS)
        compare(f"`{expr}`, OpenDP", ours, partial(noise, zeros), (NUMBERS, len(zeros)), 500, 3)
    for size in (10, 1000):
        weights = list(range(1, size + 1))
        table = fldr.fldr_preprocess_int(weights)
        compare(
            f"`choice` of {size} weights, fldr",
            partial(bs.sample, bs.choice(weights), NUMBERS),
            lambda table=table: [fldr.fldr_sample(table) for _ in range(50_000)],
            (NUMBERS, 50_000),
            100,
            3,
        )


def draws() -> None:
    heading("One `two_coin` draw", "Exact ns", "Float loop ns", "Times the cost", "Target")
    accept, uniform = bs.compile("two_coin(x, y, c, d)"), random.random
    weights = [(1 + uniform(), 1 + uniform()) for _ in range(50_000)]

    def first() -> bool:
        return uniform() < 1 / 3

    def second() -> bool:
        return uniform() < 3 / 5

    def on_floats(x: Callable[[], bool], y: Callable[[], bool], c: float, d: float) -> bool:
        while True:
            if uniform() < c / (c + d):
                if x():
                    return True
            elif y():
                return False

    seconds = best_seconds(
        lambda: [accept.draw(x=first, y=second, c=c, d=d) for c, d in weights],
        lambda: [on_floats(x=first, y=second, c=c, d=d) for c, d in weights],
    )
    exact, rough = (1e9 * s / len(weights) for s in seconds)
    row(exact, rough, exact / rough, verdict(exact / rough, 5, at_most=True))


def health() -> None:
    heading("Health tests, in a `pi/4` run from a file", "Tests ms", "Run ms", "Share", "Target")
    data = rng.bytes(2 * COINS // 8 * 17 // 16 + 2**21)
    used = memoryview(data)[: 2 * COINS // 8]
    pieces = [Bits.from_bytes(used[start : start + 2**20]) for start in range(0, len(used), 2**20)]
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        tests, run = best_seconds(
            lambda: sum(map(len, HealthTests("file", is_fair=True).passed(pieces))),
            partial(bs.sample, "pi/4", COINS, entropy=file.name),
        )
    row(1e3 * tests, 1e3 * run, tests / run, verdict(tests / run, 0.25, at_most=True))


def drain(read_into: Callable[[bytearray], int | None], size: int) -> None:
    buffer = bytearray(1 << 20)
    while size > 0:
        size -= read_into(buffer) or size


def delivery() -> None:
    heading("Delivering `pi/4`", "Ours", "ns", "Baseline ns", "Ratio", "Target")
    n = 8 * COINS
    in_process = partial(bs.sample, "pi/4", n, seed=1, packed=True)
    with running("sample", "pi/4", "--seed=1", "--format=packed", stdout=subprocess.PIPE) as pipe:
        ours = partial(drain, pipe.stdout.readinto, n // 8)
        compare("packed to a pipe, against in-process", ours, in_process, (n, n), 0.5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "p.toml")
        path.write_text('entropy.seed = 1\noutputs.p.machine = "pi/4"\n')
        with running("serve", str(path), "--port=0", stderr=subprocess.PIPE) as server:
            port = port_of(server)

            def fetch() -> None:
                with socket.create_connection(("127.0.0.1", port)) as connection:
                    connection.sendall(b"GET /streams/p?format=packed HTTP/1.1\r\nHost: a\r\n\r\n")
                    drain(connection.recv_into, n // 8)

            compare("packed over HTTP, against in-process", fetch, in_process, (n, n), 0.5)
    few, text = bs.sample("pi/4", 200_000, seed=1), encoder("text", "p", np.bool_)
    with open(os.devnull, "wb") as sink:

        def write_text() -> None:
            with bs.blocks("pi/4", COINS, seed=1) as stream:
                for block in stream:
                    sink.write(text.encode(Bits.from_bools(block)))

        savetxt = partial(np.savetxt, sink, few, "%d")
        compare("sampled as text, against `savetxt`", write_text, savetxt, (COINS, len(few)), 50, 3)


def startup() -> None:
    heading(
        "Start-up, against `import numpy, trio`", "Command", "ms", "Import ms", "Times", "Target"
    )
    baseline = [sys.executable, "-c", "import numpy, trio"]
    for arguments, target in [(["sample", "pi/4", "-n", "10"], 4), (["--help"], 1)]:
        commands = [*BUFFON, *arguments], baseline
        works = [partial(subprocess.run, c, check=True, capture_output=True) for c in commands]
        ours, theirs = best_seconds(*works)
        label = f"`buffon {' '.join(arguments)}`"
        row(label, 1e3 * ours, 1e3 * theirs, ours / theirs, verdict(ours / theirs, target, True))


if __name__ == "__main__":
    run_sections(coins, paper, laws, peers, draws, health, delivery, startup)

"""Advice works when it is followed. Where it is a literal, it is taken from the message."""

import asyncio
import bz2
import pickle
import re
import shlex
import shutil
import socket
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import trio
from support.helpers import ROOT, buffon_here, tosses, write
from support.redis_servers import Server

import buffon_stream as bs
from buffon_stream import advice

pytestmark = pytest.mark.usefixtures("here")
OUTPUT = '[outputs.a]\nmachine = "flip"\ncount = 3\nto = "a.txt"\n'
FILES = {
    "x.txt": "0\n1\n0\n0\n0\n",
    "two.csv": "a,b\n1,0\n0,1\n1,1\n",
    "grid.txt": "a b c\n0 1 1\n1 0 0\n0 0 1\n",
    "shares.txt": "0.25\n0.5\n0.75\n",
    "people.csv": "age,town\n31,Ely\n45,Ayr\n",
    "bare.csv": "31,5\n45,6\n",
    "thousands.csv": 'a,b\n"1,234",1\n"2,345",2\n',
    "names.csv.dat": "ash\nelm\nfir\n",
    "late.jsonl": '{"a": 1}\n' * 20_000 + '{"a": 1, "b": 2}\n',
    "old.tape": "",
    "p.toml": OUTPUT,
    "few.dat": b"\1\0\0\2",
    "pk.dat": b"PK\3\4" + bytes(range(99)),
    "czech.csv": "a,b\n1,Plzeň ť\n".encode("cp1250"),
    "biased.bin": np.packbits(tosses(400_000, 0.7)).tobytes(),
}


def outcome(command):
    words = shlex.split(command)
    for name, content in FILES.items():
        if any(word.endswith(name) for word in words) and not Path(name).exists():
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return buffon_here(*words, status=None)


def advised(pattern, action, *arguments, **keywords):
    with pytest.raises(bs.BuffonError, match=pattern) as error:
        action(*arguments, **keywords)
    return re.search(pattern, str(error.value), re.M)


# A command, the advice that it draws, and the command that follows it. & is the first command.
COMMANDS = [
    ("sampel flip", r"Did you mean '(.*)'", r"\1 flip -n 1"),
    ("sample flip -n 1 --sed 1", r"Did you mean '(.*)'", r"sample flip -n 1 \1 1"),
    ("sample 1 / 2 -n 1", "Put an expression in quotes", "sample '1 / 2' -n 1"),
    ("sample flip -n 1 --format cvs", r"Did you mean '(.*)'", r"sample flip -n 1 --format \1"),
    ("sample flip -n many", r"Write such as \d+, (\S+)", r"sample flip -n \1 -o f.bin"),
    ("sample flip -n 1 --rate 0", "Write a positive number", "sample flip -n 1 --rate 99"),
    ("sample x -n 1", r"add (--input x=)PATH", r"& \1x.txt"),
    ("sample x -n 1 --input x.txt", r"as in (.*)", r"sample x -n 1 \1"),
    ("sample x -n 1 --max x=1", r"Add (.*)PATH", r"& \1x.txt"),
    ("sample x -n 1 --estimates x=shares.txt", r"only a name: (.*)", r"sample x -n 1 \1"),
    ("sample x -n 1 --input x=shares.txt", r"pass (--estimates) NAME", r"& \1 x"),
    ("sample x -n 1 --input x=two.csv", "Name the column", "& --column x=a"),
    ("sample x -n 1 --input x=two.csv --column x=aa", r"Did you mean '(.*)'", r"sample x -n 1 --input x=two.csv --column x=\1"),
    ("sample x -n 1 --input x=grid.txt", "read one column, name it|Name the column", "& --column x=2"),
    ("sample x -n 1 --input x=few.dat", r'its format: "(\w+)"', r"& --input-format x=\1"),
    ("sample x -n 1 --input x=pk.dat", r'give the format "(\w+)"', r"& --input-format x=\1"),
    ("sample x*y -n 1 --input x=x.txt --input y=x.txt", "Use one name twice", "sample x*x -n 1 --input x=x.txt"),
    ("sample flip -n 1 --entropy biased.bin", r"pass (--debias \w+)", r"& \1"),
    ("sample flip -n 1 --record old.tape", r"pass (--\w+)", r"& \1"),
    ("sample flip -n 1 -o .", "Name a file in it", "sample flip -n 1 -o ./f"),
    ("sample uniform(3) -n 1 --format packed", r"Use (\w+) or", r"sample uniform(3) -n 1 --format \1"),
    ("sample flip -n 1 --seed 1 --entropy os", "a seed or an entropy source", "sample flip -n 1 --seed 1"),
    ("explain 2*x", r"promise it: (.*)", r"& \1"),
    ("explain 2*x --max x=0.7", r"promise it: (.*)", r"explain 2*x \1"),
    ("cost x-y -n 9 --bias x=0.9 --bias y=0.1", r"promise it: (.*)", r"& \1"),
    ("cost x -n 9", r"as with (.*)", r"& \1"),
    ("sample 'exp(30*x)/(1 + exp(30*x))' -n 0 --seed 1 --input x=x.txt", r"pass (--stream 2)", r"& \1"),
    ("run p.toml --metrics-file .", "name a file in a folder", "run p.toml --metrics-file m"),
    ("apply people.csv --keep 1/2 --keep 'age > 9'", r'as in (".*")', r"apply people.csv --keep \1"),
    ("apply people.csv --set age+1", "write NAME = FORMULA", "apply people.csv --set 'age = age+1'"),
    ("apply people.csv --set 'a = agee'", r"Did you mean '(.*)'", r"apply people.csv --set 'new = \1'"),
    ("apply people.csv --set 'agee = age + 1'", r"To replace '(\w+)', set", r"apply people.csv --set '\1 = age + 1'"),
    ("apply people.csv --set 'agee = age + 1'", r"Otherwise drop it", "& --drop age"),
    ("apply people.csv --set 'age = age*flip'", r"write (toss\()coin", r"apply people.csv --set 'age = age*\1flip)'"),
    ("apply people.csv --output-separator ab", r"Write such as .* or (\w+)", r"apply people.csv --output-separator \1"),
    ("apply bare.csv", r"no header, give (--header 0)", r"& \1"),
    ("apply bare.csv", r"its line, as in (--header \d)", r"& \1"),
    ("apply thousands.csv --set 'a = a + 1'", r"give (--decimal \S+)", r"& \1"),
    ("apply czech.csv", r"as in (--encoding \S+)", r"& \1"),
    ("apply late.jsonl --format csv -o out", r"Write (jsonl)", r"apply late.jsonl --format \1 -o out2"),
    ("pick names.csv.dat -n 1", r"give (--input-format \w+)", r"& \1"),
    ("pick names.csv.dat -n 1", r"otherwise (--input-format \w+)", r"& \1"),
    ("pick people.csv -n 1 --seed ''", "leave the seed out", "pick people.csv -n 1"),
]  # fmt: skip


@pytest.mark.parametrize(("command", "pattern", "followed"), COMMANDS)
def test_on_the_command_line(command, pattern, followed):
    found = re.search(pattern, message := outcome(command).stderr)
    assert found, message
    done = outcome(found.expand(followed).replace("&", command))
    assert done.returncode == 0 and not re.search(pattern, done.stderr), done.stderr


# A formula, the advice that it draws, and the formula that follows it.
FORMULAS = [
    ("", r"Try (\S+),", r"\1"),
    ("0,5", r"write (.*)", r"\1"),
    ("2 x", r"write (.*)", r"\1/2"),
    ("uniform(3) = 1", r"write (==)", r"uniform(3) \1 1"),
    ("rama", r"write (.*)", r"\1"),
    ("pi(x/4)", r"write (.*)…", r"\1x/4)"),
    ("poison(3)", r"mean '(.*)'", r"\1(3)"),
    ("randint(1, 7)", r"mean '(.*)'", r"\1(1, 7)"),
    ("vn_value(1, x, 0)", r'such as (".*")', r"vn_value(\1, x, 0)"),
    ("choice(1)", r"such as (.*)", r"choice(\1)"),
    ("choice(1,2)", r"For a list, write (.*)\.", r"\1"),
    ("uniform(1, 7)", r"below 7, write (.*?)\. ", r"\1"),
    ("uniform(0.5, 7)", r"between them, write (.*)\.", r"\1"),
    ("poisson(2,5)", r"as in (.*)\.", r"\1"),
    ("log(2, 8)", r"base, write (.*)\.", r"\1"),
    ("even(poisson(3))", r"such as (.*) is a coin", r"even(\1)"),
    ("x > 0", r"write (.*)coin\)", r"\1x) > 0"),
    ("0 < uniform(9) < 5 < 6", r"as in (.*) a (.*)", r"\1 uniform(9) \2"),
    ("grammar(x, 'Y')", r"as NAME (= H) … (\| T) …", r"grammar(x, 'Y \1 Y Y \2')"),
    ("2*rama()", r"use (linear)\(x, c, eps\)", r"\1(rama(), 2, 1/3)"),
    ("x - square(x)", "write the formula out", "x - x**2"),
    ("zeta(3 + x)/2", r"with (bernstein\(x, )", r"\1[0.6, 0.54])"),
    *((text, r"nearest that works is (.*?)\.(\s|$)", r"\1") for text in ["x + y", "exp(x)", "x - 1", "1e300*x"]),
]  # fmt: skip


@pytest.mark.parametrize(("formula", "pattern", "followed"), FORMULAS)
def test_in_a_formula(formula, pattern, followed):
    inputs = {"x": tosses(999, 0.3), "y": tosses(999, 0.3, 1)}
    found = advised(pattern, bs.sample, formula, 1, inputs=inputs)
    assert len(bs.sample(found.expand(followed), 1, seed=1, inputs=inputs)) == 1


@pytest.mark.parametrize("formula", ["x + y", "x/y", "exp(x) - 1", "1000*x", "sqrt(x - 0.45)"])
def test_a_promised_range_is_usable(formula):
    found = advised("promise it: bounds=(.*)", bs.explain, formula)
    bounds = eval(found[1])
    biases = {name: (low + high) / 2 for name, (low, high) in bounds.items()}
    report = bs.explain(formula, bounds=bounds, biases=biases)
    assert report["value"] == pytest.approx(eval(formula, vars(np), biases))
    assert report["flips_per_sample"] < 1e5


@pytest.mark.parametrize("formula", ["exp(x)", "x - 1", "1/x", "1e300*x", "2*rama()"])
def test_no_promise_is_advised_where_none_helps(formula):
    assert "promise" not in advised("(?s).+", bs.explain, formula)[0]


def coin():
    return False


# Python, the advice that it draws, and the Python that follows it.
CALLS = [
    ("bs.sample('2*x', 1, inputs={'x': x})", "promise it: (.*)", r"bs.sample('2*x', 1, inputs={'x': \1})"),
    ("bs.compile('2*x').draw(x=x)", "promise it: (.*)", r"bs.compile('2*x').draw(x=\1)"),
    ("bs.apply(table, keep='2*x', inputs={'x': x})", "promise it: (.*)", r"bs.apply(table, keep='2*x', inputs={'x': \1})"),
    ("bs.verify('2*x', 100, biases={'x': 0})", "promise it: (.*)", r"bs.verify('2*x', 100, biases={'x': 0}, tosses=99, \1)"),
    ("bs.cost('x', 9)", "as with (.*)", r"bs.cost('x', 9, \1)"),
    ("bs.sample('x', 1)", "pass (inputs=.*)", r"bs.sample('x', 1, \1)"),
    ("bs.sample('x', 1, inputs=[x])", "as in (.*)", r"bs.sample('x', 1, inputs=\1)"),
    ("bs.sample('x', 1, inputs={'x': 0.5})", r"write (coin\()c", r"bs.sample('\g<1>0.5)', 1)"),
    ("bs.sample('x', 1, inputs={'x': {0, 1}})", "Give a list", "bs.sample('x', 1, inputs={'x': [0, 1]})"),
    ("bs.sample('x', 1, inputs={'x': source})", r"in Python, (bs.*\))\)", r"bs.sample('x', 1, inputs={'x': \1})"),
    ("bs.sample('flip', None)", r"use (blocks)", r"next((stream := bs.\1('flip')).__enter__()), stream.__exit__(None, None, None)"),
    ("bs.sample('flip', 1, record=tape)", "or delete it", "tape.unlink(), bs.sample('flip', 1, record=tape)"),
    ("bs.sample('flip', 1, workers=2, dask='a')", "not both", "bs.sample('flip', 1, workers=2)"),
    ("bs.Command('true')", r"such as (\[.*\])", r"bs.Command(\1)"),
    ("bs.compile('x').draw(x=bs.Input([1]))", r"make (iter)\(array", r"bs.compile('x').draw(x=bs.Input(\1([1])))"),
    ("bs.compile('coin(1,0)')", r"as in (.*)\.", r"bs.compile('\1').draw()"),
    ("bs.apply(table, 'age + 1')", "as in (.*)", r"bs.apply(table, \1)"),
    ("bs.apply_batches(table)", r"use (\w+)", r"bs.\1(table)"),
    ("bs.pick({1, 2}, 1)", "such as a list", "bs.pick([1, 2], 1)"),
    ("rng.choice(2, p=[1, 3])", r"use (\w+=)", r"rng.choice(2, \1[1, 3])"),
    ("rng.sample('uniform(a, b)', a=1, b=7)", r"below b, write (.*?)\. ", r"rng.sample('\1', a=1, b=7)"),
    ("rng.sample('rate/2', rat=1)", "mean '(.*)'", r"rng.sample('rate/2', \1=1)"),
    ("rng.sample('c*rama()', c=2)", r"use (linear)", r"rng.sample('\1(rama(), c, 1/3)', c=2)"),
    ("trio.run(bs.aio.send, 'flip', 'f', 1)", r"use (bs\.send)", r"trio.run(\1, 'flip', 'f', 1)"),
    ("asyncio.run(bs.send('flip', 'f', 1))", r"use (bs\.aio\.send)", r"asyncio.run(\1('flip', 'f', 1))"),
]  # fmt: skip


@pytest.mark.parametrize(("call", "pattern", "followed"), CALLS)
def test_in_python(call, pattern, followed):
    names = {"bs": bs, "trio": trio, "asyncio": asyncio, "rng": bs.default_rng(1), "x": coin}
    names |= {"coin": coin, "source": [0.25], "table": {"age": np.array([31])}}
    names["tape"] = write(Path("old.tape"), "")
    found = advised(pattern, eval, call, names)
    assert " --" not in found.string or "in Python" in found.string
    assert eval(found.expand(followed), names) is not None


INPUT = OUTPUT.replace("flip", "x") + "[inputs.x]\n"
TABLE = '[outputs.a]\ntable = "t"\nto = "a.csv"\n'
# A pipeline, the advice that it draws, and the pipeline that follows it.
PIPELINES = [
    (INPUT.replace('"x"', '"2*x"') + 'python = "test_advice:coin"\n', r"promise it: (.*) under \[inputs.x\]", r"&\1"),
    (OUTPUT.replace("flip", "x"), r'add (\[.*\]) with (path = ")PATH', r'&\1\n\2x.txt"'),
    (INPUT + 'path = "shares.txt"\n', "in a pipeline, (.*);", r"&\1"),
    (OUTPUT + '[entropy]\nsource = "biased.bin"\n', r"in Python, (.*)\)", r"&\1"),
    ("", r'Add (\[outputs.NAME\]) with (machine = ")…', r'\1\n\2flip"\ncount = 1\nto = "f"'),
    (OUTPUT.replace('to = "a.txt"\n', ""), r'add (to = "FILE")', r"&\1"),
    (OUTPUT.replace('"flip"', "1/3"), r'as in a = (".*")', OUTPUT.replace('"flip"', r"\1")),
    (OUTPUT.replace("count", "cuont"), "mean '(.*)'", OUTPUT.replace("count", r"\1")),
    (OUTPUT + 'rotate = "big"\n', r'such as (".*?")', OUTPUT + r"rotate = \1"),
    (TABLE, r'Add (\[.*\]) with (path = ")…', r'&\1\n\2people.csv"'),
    (TABLE + '[tables.t]\npath = "bare.csv"\n', r"in a pipeline, (header = 0)", r"&\1"),
    (TABLE + 'keep = "2*x"\n[tables.t]\npath = "people.csv"\n[inputs.x]\npython = "test_advice:coin"\n', "promise it: (.*) under", r"&\1"),
]  # fmt: skip


@pytest.mark.parametrize(("text", "pattern", "followed"), PIPELINES)
def test_in_a_pipeline(text, pattern, followed):
    def with_files(text):
        for name in (name for name in FILES if f'"{name}"' in text):
            content = FILES[name]
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return write("p.toml", text)

    found = advised(pattern, bs.run, with_files(text))
    assert found[0] in buffon_here("run", "p.toml", "--force", status=None).stderr
    assert bs.run(with_files(found.expand(followed).replace("&", text)), force=True)["outputs"]


@pytest.fixture
def redis(here):
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    (server := Server(here)).start()
    yield server
    server.kill()


def follow_both_ways(spoil, resume):
    """`spoil` comes between two runs of p.toml."""
    bs.run("p.toml")
    spoil()
    refusal = buffon_here("run", "p.toml", *["--resume"] * resume, status=2).stderr
    flags = {flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", refusal)}
    message = advised("(?s).+", bs.run, "p.toml", resume=resume)[0]
    assert flags and flags == set(re.findall(r"(\w+)=True", message)) and "--" not in message
    for flag in sorted(flags, key=lambda flag: flag == "force"):
        given = [flag, "resume"] if flag == "accept_changes" else [flag]  # it is added to the call
        assert bs.run("p.toml", **dict.fromkeys(given, True))["version"] == 1
        buffon_here("run", "p.toml", *(f"--{each.replace('_', '-')}" for each in given))


@pytest.mark.parametrize(
    ("spoil", "resume"),
    [
        (lambda: None, False),
        (lambda: Path("a.txt").unlink(), True),
        (lambda: Path("p.toml.checkpoint").unlink(), True),
        (lambda: write("p.toml", OUTPUT.replace("3", "2")), True),
        (lambda: write("p.toml", OUTPUT.replace("flip", "1/3")), True),
    ],
)
def test_force_and_resume(spoil, resume):
    write("p.toml", OUTPUT)
    follow_both_ways(spoil, resume)


def test_on_redis(redis, monkeypatch):
    write("p.toml", redis.pipeline("flip", count=3))
    follow_both_ways(lambda: None, False)
    redis.require("secret")
    monkeypatch.delenv("BUFFON_REDIS_PASSWORD", raising=False)
    monkeypatch.setenv(advised(r"Set (\w+)", bs.run, "p.toml", force=True)[1], "secret")
    assert bs.run("p.toml", force=True)["samples"] == 3


def test_files_that_need_another_step():
    def read(path):
        return bs.sample("x", 3, inputs={"x": path}).tolist()

    Path("x.bz2").write_bytes(bz2.compress(b"1\n0\n1\n"))
    Path("x.pkl").write_bytes(pickle.dumps([1, 0, 1]))
    advised("save them with numpy.save", read, "x.pkl")
    np.save("x.npy", [1, 0, 1])
    pq.write_table(pa.table({"won": [True, False, True]}), "x.parquet")
    assert read("x.bz2") == read("x.npy") == read("x.parquet") == [True, False, True]
    Path("cut.parquet").write_bytes(Path("x.parquet").read_bytes()[:-20])
    assert "unpack" not in advised("(?s).+", read, "cut.parquet")[0].lower()

    made = buffon_here("sample", "flip", "-n", 9, "--record", "t").stdout
    flag = re.search(r"with (--\w+)", outcome("sample flip -n 9 --entropy t").stderr)[1]
    assert buffon_here("sample", "flip", "-n", 9, flag, "t").stdout == made


@pytest.mark.parametrize(
    ("extra", "module", "command"),
    [
        ("serve", "starlette", "serve p.toml --port 0"),
        ("serve", "prometheus_client", "run p.toml --metrics-file m"),
        ("arrow", "pyarrow", "sample flip -n 1 -o a.parquet"),
        ("arrow", "pyarrow", "apply people.csv -o a.parquet"),
        ("redis", "coredis", "sample flip -n 1 -o redis://127.0.0.1:{port}?stream=s"),
        ("plot", "matplotlib", "cost flip -n 1 --plot a.png"),
        ("dask", "distributed", "sample flip -n 1 --dask 127.0.0.1:{port}"),
    ],
)
def test_a_missing_extra_names_its_own_packages(extra, module, command, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with socket.create_server(("127.0.0.1", 0)) as own:
        message = outcome(command.format(port=own.getsockname()[1])).stderr
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    install, _, needs = message.partition("Install it with: ")[2].partition(' "')
    assert sys.executable in install and "pip install" in install
    assert shlex.split(f'"{needs}') == sorted(project["optional-dependencies"][extra])


def test_a_clone_that_is_not_installed_is_named_by_its_path(monkeypatch):
    monkeypatch.setattr(advice, "_PROJECT", "not-installed")
    assert advice.install_command("plot").endswith(f'"{ROOT}[plot]"')

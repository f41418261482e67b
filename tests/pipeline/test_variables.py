"""Values from outside a pipeline's file: variables, and --set."""

import pickle

import pytest
from support.helpers import buffon_here

import buffon_stream as bs
from buffon_stream import passwords
from buffon_stream.pipeline.config.loading import load_pipeline

DICE = """\
version = 2
[entropy]
seed = "${SEED}"
[outputs.a]
machine = "uniform(${SIDES:-6})"
count = "${N:-50}"
to = "-"
"""


@pytest.fixture(autouse=True)
def _environment(monkeypatch, here):
    monkeypatch.setattr(passwords, "_secrets", {})
    for name in ("SEED", "SIDES", "N", "A", "B"):
        monkeypatch.delenv(name, raising=False)


def loaded(text, *overrides):
    with open("p.toml", "w") as file:
        file.write(text)
    return load_pipeline("p.toml", overrides)


def refusal(text, *overrides):
    with pytest.raises(bs.UsageError) as caught:
        loaded(text, *overrides)
    return str(caught.value)


def words(text, version=2):
    pipeline = loaded(f"version = {version}\ninputs.x.command = ['a', '{text}']\noutputs.x = {{}}")
    return pipeline.inputs["x"].source.arguments[1:]


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("${A}", 'two "words" ${B}'),
        ("<${B}>", "<>"),
        ("${B:-x:-y}${N:-}", "x:-y"),
        ("$${A} $$$$ $A $ {A}", "${A} $$ $A $ {A}"),
        ("$$${N:-5}", "$5"),
    ],
)
def test_a_variable_stays_one_argument_and_is_not_filled_again(text, filled, monkeypatch):
    monkeypatch.setenv("A", 'two "words" ${B}')
    monkeypatch.setenv("B", "")
    assert words(text) == [filled]
    assert words(text, version=1) == [text]


@pytest.mark.parametrize("seed", ["42", "042", "1e3", " 7", "true"])
def test_a_seed_is_the_same_from_a_variable_and_from_a_flag(seed, monkeypatch):
    monkeypatch.setenv("SEED", seed)
    assert loaded(DICE).entropy.seed == seed
    assert loaded(DICE, f"entropy.seed={seed}").entropy.seed == seed


def test_a_variable_gives_the_samples_of_the_number(monkeypatch):
    monkeypatch.setenv("SEED", "42")
    loaded(DICE)
    printed = buffon_here("run", "p.toml", "--stream", 2).stdout
    alone = DICE.replace('"${SEED}"', "42").replace("${SIDES:-6}", "6").replace('"${N:-50}"', "50")
    loaded(alone.replace("version = 2", ""))
    assert printed == buffon_here("run", "p.toml", "--stream", 2).stdout
    assert len(printed.split()) == 50


def test_text_is_read_as_the_number_or_truth_that_its_key_takes(monkeypatch):
    monkeypatch.setenv("A", "2")
    pipeline = loaded("""
        version = 2
        entropy.stream = "${A}"
        tables.t = {path = "${A}", header = "${A}", fresh = "${B:-true}"}
        inputs.x = {path = "x.csv", column = "${A}"}
        inputs.y = {path = "y.csv", column = "2020"}
        outputs.x.rate = "${A}.5"
    """)
    table = pipeline.named_tables["t"]
    assert (pipeline.entropy.stream, table.spec.header, table.fresh) == (2, 2, True)
    assert [coin.column for coin in pipeline.inputs.values()] == [2, "2020"]
    assert pipeline.routes[0].rate == 2.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("${SEED}", "${A}", "line 3, entropy.seed: the variable A is not set"),
        ("${SEED}", "run-${B}", "line 3, entropy.seed: the variable B is empty"),
        ("${SIDES:-6}", "${A}", "line 5, outputs.a.machine: the variable A is not set"),
        ("${N:-50}", "${B}", "is not a count. Write such as 1000000, 1_000_000 or 1e6 (the var"),
        ("${N:-50}", "${N", "line 6, outputs.a.count: a variable is written ${NAME}"),
        ("${N:-50}", "${N:-${SEED}}", "with none inside another"),
        ("version = 2", 'version = "${SEED}"', "line 1, version: this release reads version 1"),
    ],
)
def test_a_bad_variable_is_one_error(old, new, message, monkeypatch):
    monkeypatch.setenv("SEED", "2")
    monkeypatch.setenv("B", "")
    errors = refusal(DICE.replace(old, new))
    assert message in errors
    assert errors.count("p.toml") == 1


def test_a_worker_plans_without_the_environment_and_gets_no_seed(monkeypatch):
    monkeypatch.setenv("SEED", "tiger-lily")
    monkeypatch.setenv("SIDES", "20")
    [output] = loaded(DICE).outputs
    sent = pickle.dumps(output.recipe)
    monkeypatch.delenv("SEED")
    monkeypatch.setenv("SIDES", "4")
    assert pickle.loads(sent)().digest == output.root.digest
    assert b"tiger" not in sent


@pytest.mark.parametrize(
    "line",
    [
        'outputs.b = {machine = "1/2", to = "zmq://me:${A}@host/x"}',
        'outputs.b = {machine = "1/2", count = "${SEED}"}',
        'outputs.b = {machine = "1/2", to = "${SEED}/"}',
        'inputs.x.command = ["./missing", "--key=${A}", "${SEED}"]\noutputs.x.to = "x.txt"',
        'tables.t.from = "zmq://me:${A}@host/t"',
    ],
)
def test_no_message_shows_a_seed_or_a_password(line, here, monkeypatch):
    monkeypatch.setenv("SEED", "tiger\\lily")
    monkeypatch.setenv("A", "tiger/\n@ lily")
    text = 'version = 2\nentropy.seed = "${SEED}"\n' + line
    (here / "p.toml").write_text(text + '\noutputs.a = {machine = "1/2", to = "a.txt", count = 1}')
    errors = buffon_here("run", "p.toml", status=2).stderr
    assert "tiger" not in errors
    assert "lily" not in errors


def test_a_password_that_is_a_common_word_does_not_give_itself_away(monkeypatch):
    monkeypatch.setenv("PASSWORD", "address")
    text = 'version = 2\noutputs.a = {machine = "1/2", to = "zmq://me:${PASSWORD}@host"}'
    assert "'zmq://***@host' is not an address" in refusal(text)


def test_no_file_that_a_run_leaves_shows_the_seed(here, monkeypatch):
    monkeypatch.setenv("SEED", "tiger-lily")
    loaded(DICE.replace('"-"', '"a.txt"'))
    buffon_here("run", "p.toml", "--stats", "stats.json")
    assert (here / "p.toml.checkpoint").exists()
    assert not [path for path in here.iterdir() if b"tiger" in path.read_bytes()]
    assert b"tiger" not in buffon_here("explain", "p.toml", "--graph", "dot").stdout


def test_set_replaces_keys_before_their_variables_are_needed(here):
    pipeline = loaded(
        DICE,
        "entropy.seed=7",
        "outputs.a.rate=50",
        'outputs.a.to=["1.txt", "2.npy"]',
        'outputs."b.c".machine=1/3',
        'outputs."b.c".to=2024',
    )
    first, second = pipeline.routes
    assert (pipeline.entropy.seed, first.rate, len(first.destinations)) == ("7", 50, 2)
    assert (second.output.name, second.destinations[0].to) == ("b.c", str(here / "2024"))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("outputs.a.count=many", "--set outputs.a.count: 'many' is not a count"),
        ("outputs.a.rte=5", "--set outputs.a.rte: unknown key 'rte'. Did you mean 'rate'?"),
        ("outputs.aa.rate=5", "--set outputs.aa.rate: an output needs a machine"),
        ("outputs.a.to.b=5", "--set outputs.a.to.b: outputs.a.to is not a table"),
        ("version=3", "--set version: this release reads"),
        ("outputs.a.rate", "--set takes KEY=VALUE"),
    ],
)
def test_an_error_in_a_replaced_key_names_the_flag(override, message):
    assert refusal(DICE, "entropy.seed=1", override).startswith(message)

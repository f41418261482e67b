"""`buffon schema` accepts every pipeline that the project has, and rejects bad ones."""

import json
import tomllib

import jsonschema
import pytest
from support.helpers import ROOT, buffon_here
from support.manual import blocks


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(buffon_here("schema").stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def faults(validator, text):
    return [error.message for error in validator.iter_errors(tomllib.loads(text))]


def test_every_pipeline_of_the_repository_and_the_manual_fits(validator):
    groups = [
        [path.read_text("utf-8") for path in (ROOT / folder).rglob("*.toml")]
        for folder in ("pipelines", "tests/stored")
    ]
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    groups.append([text for page in pages for text in blocks(page, "toml")])
    for texts in groups:
        assert len(texts) > 3
        for text in texts:
            assert not faults(validator, text), text


def test_a_variable_fits_any_key_but_the_version(validator):
    text = """
        version = 2
        entropy = {stream = "${A}", stretch = "${B:-true}", format = "${C}"}
        tables.t = {from = "${A}", header = "${A}", quoting = "${A}", columns = ["${A}"]}
        inputs.x = {command = ["a", "${A}"], estimates = "${A}", fresh = "true", max = "${A}"}
        outputs.a = {table = "t", on_error = "${A}", count = "1${A}", to = ["${A}"], set.b = 0.5}
    """
    assert not faults(validator, text)
    assert faults(validator, text.replace("version = 2", 'version = "${V}"'))


@pytest.mark.parametrize(
    "text",
    [
        "version = 3",
        "output.b.count = 1",
        "outputs.a.cuont = 1",
        "outputs.a.to = 5",
        "outputs.a.to = [5]",
        "outputs.a.count = true",
        "outputs.a.set.x = [1]",
        'outputs.a.on_error = "ignore"',
        'outputs.a.format = "cvs"',
        "entropy.seed = 1.5",
        "entropy.stream = 3",
        'entropy.stretch = "yes"',
        'tables.t.header = "first"',
        'tables.t.command = "cat a"',
        'machines.m.states.a = {toss = "flip", heads = 1}',
    ],
)
def test_a_bad_file_does_not_fit(validator, text):
    good = 'outputs.a.machine = "1/2"\n'
    assert not faults(validator, good)
    assert faults(validator, good + text)

"""Dotted names in formulas, and the nested keys of a pipeline's `set`."""

import pytest

import buffon_stream as bs
from buffon_stream.field_paths import steps_of
from buffon_stream.language.syntax.parser import is_name, parse, parse_assignment
from buffon_stream.pipeline.config.loading import load_pipeline


def loaded(tmp_path, body, *overrides):
    path = tmp_path / "p.toml"
    path.write_text(f'version = 2\n[outputs.o]\nto = ["-"]\n{body}\n')
    return [steps_of(name) for name, _ in load_pipeline(path, overrides).tables["o"].changes.sets]


def test_only_a_name_without_backticks_around_it_is_nested():
    assert steps_of(parse_assignment("a.`b c`.d = 1")[0]) == ("a", "b c", "d")
    assert steps_of(parse_assignment("`a.b` = 1")[0]) == ("a.b",)
    assert list(parse("a.b.c*2. + 1 or.5").names()) == ["a.b.c"]
    assert not is_name("a.b")


@pytest.mark.parametrize(
    "body",
    [
        'set.a.x = 1\nset."b.c" = """\n2"""  # set.a.y = 1\nset.a.y = 3',
        'set = {a.x = "1", "b.c" = "choice([1])", a . "\\u0079" = 3}',
    ],
)
def test_fields_are_set_in_the_order_in_which_they_were_written(tmp_path, body):
    order = [("a", "x"), ("b.c",), ("a", "y")]
    assert loaded(tmp_path, body) == order
    flags = "outputs.o.set.z=1", "outputs.o.set.a.w=1", "outputs.o.set.a.x=5"
    assert loaded(tmp_path, body, *flags) == [*order, ("z",), ("a", "w")]


def test_an_error_points_at_the_line_of_its_field(tmp_path):
    with pytest.raises(bs.UsageError, match=r"line 6, outputs\.o\.set\.a\.b\.c\.d\.e: "):
        loaded(tmp_path, 'set.a.x = 1\nset.b = 2\nset.a.b.c.d.e = "1 +"')
    with pytest.raises(bs.UsageError, match="either whole or by its fields"):
        loaded(tmp_path, "set.a = 1\nset.a.b = 2")

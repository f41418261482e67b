"""`where`, which keeps the rows that meet a condition, and the words `and`, `or` and `not`."""

import numpy as np
import pytest
from support.helpers import buffon_here, write

import buffon_stream as bs

PEOPLE = {"id": [0, 1, 2, 3], "age": [12, 30, 45, 70], "smoker": [False, True, False, True]}
NOISE = {"x": "x + discrete_gaussian(2)", "y": "cond(1/3, poisson(x*x), 2) + laplace(0, 1)"}


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("age >= 30", [1, 2, 3]),
        ("18 < AGE < 65", [1, 2]),
        ("smoker", [1, 3]),
        ("not smoker", [0, 2]),
        ("age > 18 and not smoker", [2]),
        ("age < 18 or age > 40 and smoker", [0, 3]),
        ("(age < 18 OR age > 40) AND smoker", [3]),
        ("not (age < 18 or smoker)", [2]),
        ("not age > 40", [0, 1]),
        ("id > 0 and age/id > 23", [1, 3]),
        ("1 > 2", []),
    ],
)
def test_rows_that_meet_the_condition_are_kept(where, ids):
    assert bs.apply(PEOPLE, where=where)["id"] == ids


def test_the_words_are_still_names_of_columns():
    table = {"not": [1, 0], "and": [2, 3], "or": [4, 5]}
    assert bs.apply(table, {"s": "not - and + or"}, where="not and or > 0")["s"].tolist() == [3]


def test_it_sees_columns_that_are_set_and_dropped():
    sets = {"age": "age + 10", "Twice": "2*age"}
    result = bs.apply(PEOPLE, sets, where="twice > 100 and smoker", drop=["Twice", "smoker"])
    assert {name: list(values) for name, values in result.items()} == {"id": [3], "age": [80]}


def test_a_row_that_lacks_a_value_is_counted_and_not_kept(caplog):
    table = {"id": [0, 1, 2, 3], "a": [None, 1, 1, 0], "b": [1, None, 1, None]}
    assert bs.apply(table, {"c": "b + 1"}, keep="a", where="c > 0")["id"] == [2]
    assert "2 of 4 rows were not kept" in caplog.text


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("age = 30", "to compare, write =="),
        ("1000", "plain number"),
        (0.5, "use keep"),
        ("age", "such as age > 0"),
        ("poisson(3)", "comparison"),
        ("age > 1 & smoker", "write and"),
        ("age > 1 || smoker", "write or"),
        ("!smoker", "write not"),
        ("agee > 1", "Did you mean"),
    ],
)
def test_mistakes_are_explained(where, message):
    with pytest.raises(bs.BuffonError, match=message):
        bs.apply(PEOPLE, where=where)


def test_the_command_takes_it(here):
    write("t.csv", "name,n\na,1\nb,2\n")
    done = buffon_here("apply", "t.csv", "--set", "n = 10*n", "--where", "n > 15")
    assert done.stdout == b"name,n\nb,20\n"


def test_explain_names_each_part_of_a_condition(here):
    write("p.toml", '[outputs.o]\ncount = 1\nto = "-"\nset.n = "poisson(3)"\nwhere = "n > 1 and n < 5"')  # fmt: skip
    assert "─ n > 1\n" in buffon_here("explain", "p.toml").stdout.decode()


def assert_same_noise(where):
    table = {"id": np.arange(120), "x": np.arange(120) % 7, "ok": np.arange(120) % 3 > 0}
    whole = bs.apply(table, NOISE, keep="9/10", seed=1)
    part = bs.apply(table, NOISE, keep="9/10", where=where, seed=1)
    stays = np.isin(whole["id"], part["id"])
    assert 10 < stays.sum() < len(stays) - 10
    assert all(np.array_equal(whole[name][stays], part[name]) for name in whole)


def test_a_comparison_leaves_the_noise_as_it_was():
    assert_same_noise("x > 2")


@pytest.mark.parametrize("where", ["flip", "ok", "x > 0 and not ok", "x + poisson(2) > 4"])
def test_a_condition_that_reads_flips_leaves_the_noise_as_it_was(where):
    assert_same_noise(where)

"""With --log-format json, every line of standard error is one object."""

import json
from datetime import UTC, datetime

from support.helpers import buffon_here

from buffon_stream.cli import run_until_stopped


def entries(*arguments, status=0):
    done = buffon_here(*arguments, "--log-format", "json", status=status)
    found = [json.loads(line) for line in done.stderr.splitlines()]
    for entry in found:
        assert list(entry) == ["time", "level", "output", "message"]
        assert datetime.fromisoformat(entry["time"]).tzinfo == UTC
    return [(entry["level"], entry["output"], entry["message"]) for entry in found]


def test_each_error_of_a_file_is_an_entry_that_names_its_output(here):
    (here / "p.toml").write_text('colour = 1\noutputs.a = {machine = "1/", to = "-"}')
    first, second = entries("run", "p.toml", status=2)
    assert first[:2] == ("error", None)
    assert second[:2] == ("error", "a")
    assert "\n" in second[2]  # the caret under the formula stays in its entry


def test_a_failure_names_its_output(here):
    (here / "x.txt").write_text("1\n0\n")
    (here / "p.toml").write_text('inputs.x.path = "x.txt"\noutputs.x = {to = "a.txt", count = 9}')
    assert entries("run", "p.toml", status=1)[-1][:2] == ("error", "x")


def test_warnings_and_the_summary_are_entries_and_no_table_is_drawn(here, monkeypatch):
    monkeypatch.setattr(run_until_stopped, "is_terminal", lambda descriptor: descriptor == 2)
    monkeypatch.setattr(run_until_stopped, "show_progress", None)  # starting it would fail
    (here / "p.toml").write_text('outputs.a = {machine = "1/2", to = "a.txt", count = 8}')
    warning, summary = entries("run", "p.toml", "--summary", "--seed", "${SEED}")
    assert warning[:2] == ("warning", None)
    assert summary[:2] == ("info", "a")
    assert "samples: 8; " in summary[2]


def test_a_misuse_of_flags_is_an_entry(here):
    [(level, _, message)] = entries("run", "p.toml", "--accept-changes", status=2)
    assert (level, "needs --resume" in message) == ("error", True)


def test_a_second_condition_is_refused():
    done = buffon_here("apply", "t.csv", "--where", "a > 1", "--where", "b > 1", status=2)
    assert "give --where once" in done.stderr

"""The shop's order stream in pipelines/ runs with no broker, and resumes."""

import json
import math
import shutil
from collections import Counter
from datetime import UTC, datetime

import pytest
from support.helpers import ROOT, buffon_here


def orders(count, flag):
    limit = f"outputs.orders.count={count}"
    return buffon_here("run", "shop_orders.toml", "--seed", 1, "--set", limit, flag).stdout


def test_the_example_fills_in_history_across_a_restart(here, monkeypatch):
    shutil.copy(ROOT / "pipelines" / "shop_orders.toml", here)
    monkeypatch.setenv("START", "2020-01-01T18:00:00Z")  # when a third of the visits are orders
    whole = orders(3000, "--force")
    monkeypatch.setenv("ORDERS", "orders.jsonl")
    orders(1234, "--force"), orders(3000, "--resume")
    assert (here / "orders.jsonl").read_bytes() == whole

    rows = list(map(json.loads, whole.splitlines()))
    assert len(rows) == pytest.approx(1000, abs=4 * math.sqrt(3000 * 2 / 9))
    assert [row["id"] for row in rows] == sorted({row["id"] for row in rows})
    times = [datetime.fromisoformat(row["at"]) for row in rows]
    seconds = (times[-1] - datetime(2020, 1, 1, 18, tzinfo=UTC)).total_seconds()
    assert times == sorted(times) and seconds == pytest.approx(15, abs=4 * math.sqrt(3000) / 200)
    assert [name for name, _ in Counter(r["country"] for r in rows).most_common()] == ["US", "DE", "FR"]  # fmt: skip
    for cart in (row["cart"] for row in rows):
        assert cart["items"] >= 1 and 0 < cart["total"] == round(cart["total"], 2)

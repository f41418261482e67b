"""A Dask frame's release in other processes, one of which is lost."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, wait
from pandas.testing import assert_frame_equal

import buffon_stream as bs

ROWS = pd.DataFrame({"id": np.arange(6000) + 1, "x": np.arange(6000) % 5 / 2})
NOISE = {"x": "x + laplace(0, 1)"}


def test_the_process_scheduler():
    lazy = bs.apply(dd.from_pandas(ROWS, 3), NOISE)
    assert_frame_equal(lazy.compute(scheduler="processes", num_workers=1), lazy.compute())


def test_a_lost_worker_makes_no_second_release():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        table = dd.from_pandas(ROWS, 6).persist()
        lazy = bs.apply(table.shuffle("id", ignore_index=True), NOISE, keep="9/10")

        def computed(frame):
            return frame.compute().set_index("id").sort_index()

        first = computed(lazy)
        assert 5000 < len(first) == first.x.nunique() < 6000
        wait(held := lazy.persist())
        holder = next(iter(client.who_has(held).values()))[0]
        os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        assert_frame_equal(computed(held), first)
        assert_frame_equal(computed(lazy), first)
        with pytest.raises(bs.RunError, match="partition 5, the row at position 999,"):
            bs.apply(table, {"y": "poisson(5999 - id)"}).compute()

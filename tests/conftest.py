import gc
import os
import signal
from pathlib import Path

import pytest

# Compiled kernels are kept between runs of the tests, but not in the user's own cache.
os.environ.setdefault("BUFFON_CACHE_DIR", str(Path(__file__).parent.parent / "build" / "kernels"))
os.environ["BUFFON_STATE_DIR"] = "state"  # in each test's own folder
# Under nohup, the tests' children would inherit an ignored SIGHUP. They inherit no handler.
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


def pytest_collection_finish():
    """Otherwise the collector keeps walking the objects of SciPy, pandas and Numba."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def nist():
    """NIST's sample files, from github.com/usnistgov/SP800-90B_EntropyAssessment."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("NIST's sample files are not beside this checkout")
    return folder

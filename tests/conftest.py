import gc
import os
import pathlib

import pytest

# The workers fill the cores, so a library's own threads would only spin. These are read as NumPy and torch load.
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
# glibc's malloc then keeps the workers' freed memory, which they would otherwise fault in again for each large tensor.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**26), MALLOC_TRIM_THRESHOLD_=str(2**29))
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # Imports and tracing make many objects, and next to no garbage.


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk all of torch and Lightning.


def pytest_sessionfinish():
    gc.freeze()  # pytest collects garbage several times on its way out.


@pytest.fixture
def data():
    if "TORCHRLS_DATA" not in os.environ:
        pytest.skip("set TORCHRLS_DATA to the folder of public data sets that docs/examples.md lists")
    return pathlib.Path(os.environ["TORCHRLS_DATA"])


@pytest.fixture
def two_threads():
    import torch

    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def cuda(monkeypatch):
    """The stand-in for CUDA's driver. It takes the place of a real one, so it is for tests on a machine with none."""
    import torch
    from emulation.cuda import pretend

    if torch.cuda.is_available():
        pytest.skip("the contract suite runs on the real device")
    return pretend(monkeypatch)

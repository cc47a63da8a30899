"""Assembles the CUDA kernel of every method with ptxas, which needs no GPU, and prints what each uses.

It needs `pip install nvidia-cuda-nvcc-cu12`, or a ptxas on the path. It fails if a stack frame reaches 2 KB.
"""

import concurrent.futures
import importlib.util
import itertools
import math
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

import torch

import torchrls as t
from torchrls.backends import gpu
from torchrls.backends.kernel.spec import Feed, make_spec
from torchrls.core.weighing import Weighing
from torchrls.sysid.lags import Structure

ARCHITECTURES, FRAME = ("sm_75", "sm_80", "sm_90"), 2048
SLOW = {"forgetting": 0.99}
METHODS = {
    "plain": SLOW,
    "intercept": SLOW | {"bias": True},
    "F-test": {"forgetting": t.FTest()},
    "RMS ratio": {"forgetting": t.RMSRatio()},
    "random walk": {"forgetting": t.RandomWalk(0.01), "bias": True},
    "directional": {"forgetting": t.Directional(0.99)},
    "exponential resetting": SLOW | {"resetting": t.ExponentialResetting()},
    "cyclic resetting": SLOW | {"resetting": t.CyclicResetting()},
    "fading": {"regularization": t.Fading(0.9)},
    "rank-one fading": {"regularization": t.RankOneFading(0.9)},
    "lagged centre": {"center": t.Lagged(2)},
    "averaged centre": {"center": t.Averaged(2)},
    "Huber": {"robust": t.Huber()},
    "window": {"window": 64},
    "no prior": {"P0": math.inf, "form": "qr"},
    "softmax": {"likelihood": "softmax", "out_features": 3, "bias": True},
    "Bernoulli": {"likelihood": "bernoulli", "out_features": 3, "bias": True},
    "ARX": SLOW,
    "ARMAX": SLOW,
    "ensemble": SLOW,
    "every option": {
        "bias": True,
        "forgetting": t.FTest(statistic="pooled"),
        "resetting": t.ExponentialResetting(),
        "regularization": t.Fading(0.9),
        "center": t.Averaged(5),
        "robust": t.Huber(),
        "window": 20,
    },
}
# n, the form and the dtype. Registers are scarcest at n=8, whose loops are written out.
SHAPES = [(8, "covariance", torch.float64), (6, "qr", torch.float32), (32, "qr", torch.float64)]
ALL_SHAPES = [*itertools.product((4, 6, 8, 12, 16, 32), ("covariance", "qr"), (torch.float64, torch.float32))]


def find_ptxas():
    folders = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", ())
    found = [path for folder in folders for path in pathlib.Path(folder).glob("*/bin/ptxas")]
    return next(iter(found), None) or shutil.which("ptxas") or sys.exit(__doc__)


def ptx(name, n, form, dtype):
    est = t.RLS(n, **{"form": form, "dtype": dtype} | METHODS[name])
    feeds = {
        "ARX": Feed(lags=Structure(n // 2, n // 2, 1, 1, 1).layout),
        "ensemble": Feed(24, mixes=Weighing(24, False, (0, 1, 2), None, 1e30)),
    }
    feeds |= {"ARMAX": Feed(lags=Structure(n - 3, 1, 1, 1, 1, nc=2).layout), "window": Feed(statistics=True)}
    spec = make_spec(est.method, est.state_fields(), "one", 0, feeds.get(name, Feed()), on_gpu=True)
    return gpu.module_for(spec, 8 * dtype.itemsize).code


def usage(code, architecture):
    """A thread's registers, the bytes of its stack frame, and the bytes of its spills."""
    with tempfile.TemporaryDirectory() as folder:
        source = pathlib.Path(folder, "kernel.ptx")
        source.write_bytes(code)
        command = [find_ptxas(), "-v", f"--gpu-name={architecture}", source, "-o", source.with_suffix(".cubin")]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
    return [int(re.search(pattern, done.stderr)[1]) for pattern in patterns]


if __name__ == "__main__":
    shapes, largest = ALL_SHAPES if "--all" in sys.argv else SHAPES, 0
    print(f"The most over {len(shapes)} shapes and {', '.join(ARCHITECTURES)}.\n")
    print("| Method | Registers | Frame, bytes | Spilled, bytes |\n" + "|---" * 4 + "|")
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for name in METHODS:
            codes = (ptx(name, *shape) for shape in shapes)
            jobs = [pool.submit(usage, code, architecture) for code in codes for architecture in ARCHITECTURES]
            registers, frame, spilled = map(max, zip(*(job.result() for job in jobs)))
            print(f"| {name} | {registers} | {frame} | {spilled} |", flush=True)
            largest = max(largest, frame)
    sys.exit(f"A stack frame takes {largest} bytes." if largest >= FRAME else 0)

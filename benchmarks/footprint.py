"""The first call and the peak memory, each measured in a fresh process."""

import os
import subprocess
import sys
import tempfile

from timing import row

FIRST_CALL = """
import time, torch, torchrls as t
est = t.RLS({n}, batch_shape=(64,), device="{device}", {options})
x = torch.randn(2, 64, {n}, dtype=torch.float64, device="{device}")
begun = time.perf_counter()
est.{call}
print(time.perf_counter() - begun)
"""

UPDATE, RUN = "update(x[0], x[0, :, 0])", "run(x, x[..., 0])"  # A run's kernel is the larger.

HEAVIEST = (
    "bias=True, forgetting=t.FTest(), resetting=t.ExponentialResetting(), regularization=t.Fading(0.9), "
    "center=t.Averaged(5), robust=t.Huber(), window=20"
)

# The baseline is taken once a small fleet has loaded the kernel, so it leaves out the libraries and nothing else.
PEAK = """
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
MEMORY = """
import torch, torchrls as t
def step(size):
    est = t.RLS(8, batch_shape=(size,))
    x, y = torch.randn(size, 8, dtype=torch.float64), torch.randn(size, dtype=torch.float64)
    est.update(x, y)
    return sum(tensor.nbytes for tensor in (*est.buffers(), x, y))
step(64)
before = peak()
held = step(10**6)
print((peak() - before) / held)
"""

# The same for a head, from its construction to its third step. Its kernel has been compiled by an earlier process.
HEAD_MEMORY = """
import torch, torchrls as t
def adapt(n):
    head = t.{kind}.from_linear(torch.nn.Linear(n, 10))
    for x in torch.randn(3, 32, n):
        head(x)
        head.observe(torch.randn(32, 10))
    return getattr(head, "candidates", head).P.nbytes
adapt(160)
before = peak()
held = adapt({n})
print((peak() - before) / held)
"""


def _number(code, **environment):
    return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment))


def measure(device):
    with tempfile.TemporaryDirectory() as cache:
        plain = FIRST_CALL.format(n=8, device=device, options="", call=UPDATE)
        row("First call, compiling", _number(plain, TORCHRLS_CACHE_DIR=cache), "≤", 10, " s")
        row("First call, from the cache", _number(plain, TORCHRLS_CACHE_DIR=cache), "≤", 1, " s")
        heavy = [
            FIRST_CALL.format(n=n, device=device, options=f"{HEAVIEST}, form='{form}'", call=RUN)
            for n in (8, 12, 16)
            for form in ("covariance", "qr")
        ]
        row(
            "First call, compiling every option at once",
            max(_number(code, TORCHRLS_CACHE_DIR=cache) for code in heavy),
            "≤",
            10,
            " s",
        )
    if device == "cpu" and sys.platform == "linux":
        row("Peak memory of `update`, 10⁶ × n=8, over state plus input", _number(PEAK + MEMORY), "≤", 1.3)
        for work, kind, n in (("a head", "RLSHead", 16384), ("an ensemble head", "Ensemble", 768)):
            _, ratio = (_number(PEAK + HEAD_MEMORY.format(kind=kind, n=n)) for _ in range(2))
            row(f"Peak memory of {work}, n={n}, over P", ratio, "≤", 1.3)

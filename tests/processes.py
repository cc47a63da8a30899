"""Runs code outside the test's own process."""

import multiprocessing
import os
import socket
import subprocess
import sys
import textwrap

import torch
from cases import ROOT


def python(code, *arguments, **environment):
    """Run code in a fresh interpreter that can import the tests' helpers, and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])} | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(processes, script, *arguments):
    port, loopback = _free_port(), _loopback()
    launch = ["--nproc-per-node", processes, "--master-addr", "127.0.0.1", "--master-port", port, script]
    return python("from torch.distributed.run import main; main()", *launch, *arguments, GLOO_SOCKET_IFNAME=loopback)


def apart(function, *arguments, processes=1):
    """Call a function in processes of its own, each with the environment that torchrun would give it.

    They are forks of one clean interpreter that has imported Lightning, since that takes longer than most calls.
    """
    method = "forkserver" if sys.platform == "linux" else "spawn"
    multiprocessing.set_forkserver_preload(["lightning", "pytest"])
    job = {"TORCHELASTIC_RUN_ID": "test", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port())}
    job |= {"GLOO_SOCKET_IFNAME": _loopback(), "WORLD_SIZE": str(processes), "LOCAL_WORLD_SIZE": str(processes)}
    torch.multiprocessing.start_processes(_as_rank, (job, function, arguments), processes, start_method=method)


def _as_rank(rank, job, function, arguments):
    os.environ.update(job, RANK=str(rank), LOCAL_RANK=str(rank))
    function(*arguments)


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _loopback():
    return next(name for _, name in socket.if_nameindex() if name.startswith("lo"))

"""Two real processes, with gloo on loopback."""

import socket

import torch
from cases import ROOT, example, python


def torchrun(processes, script, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    launch = ["--nproc-per-node", processes, "--master-addr", "127.0.0.1", "--master-port", port, script]
    return python("from torch.distributed.run import main; main()", *launch, *arguments, GLOO_SOCKET_IFNAME=loopback)


def test_ddp_plain_and_under_lightning(tmp_path):
    assert torchrun(2, ROOT / "tests" / "runtime" / "ranks.py", tmp_path).count("rank passed") == 2


def test_a_sharded_fleet_resumes_at_another_world_size(tmp_path):
    script, small = ROOT / "examples" / "sharded_fleet.py", ["--plants", 11, "--steps", 100]
    example("sharded_fleet", plants=11, steps=100, out=tmp_path / "one")
    torchrun(2, script, *small, "--resume", tmp_path / "one" / "fleet.pt", "--out", tmp_path / "two")
    example("sharded_fleet", plants=11, steps=100, resume=tmp_path / "two" / "fleet.pt", out=tmp_path / "again")
    example("sharded_fleet", plants=11, steps=300, out=tmp_path / "whole")
    resumed, whole = (torch.load(tmp_path / name / "fleet.pt")["fleet"] for name in ("again", "whole"))
    torch.testing.assert_close(resumed["estimator.theta"], whole["estimator.theta"], atol=1e-9, rtol=0)
    assert resumed["estimator.steps"].tolist() == [298] * 11

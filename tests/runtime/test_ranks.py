"""Two real processes, with gloo on loopback."""

import ranks
import torch
from cases import ROOT, example
from processes import apart, torchrun


def test_ddp_plain_and_under_lightning(tmp_path):
    apart(ranks.check_all, tmp_path, processes=2)
    assert sorted(path.name for path in tmp_path.glob("*.passed")) == ["0.passed", "1.passed"]


def test_a_sharded_fleet_resumes_at_another_world_size(tmp_path):
    script, small = ROOT / "examples" / "sharded_fleet.py", ["--plants", 11, "--steps", 100]
    example("sharded_fleet", plants=11, steps=100, out=tmp_path / "one")
    torchrun(2, script, *small, "--resume", tmp_path / "one" / "fleet.pt", "--out", tmp_path / "two")
    example("sharded_fleet", plants=11, steps=100, resume=tmp_path / "two" / "fleet.pt", out=tmp_path / "again")
    example("sharded_fleet", plants=11, steps=300, out=tmp_path / "whole")
    resumed, whole = (torch.load(tmp_path / name / "fleet.pt")["fleet"] for name in ("again", "whole"))
    torch.testing.assert_close(resumed["estimator.theta"], whole["estimator.theta"], atol=1e-9, rtol=0)
    assert resumed["estimator.steps"].tolist() == [298] * 11

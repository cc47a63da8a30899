"""On a device that has no float64."""

import os
import re

import pytest
import torch
from cases import METHODS, ROOT, stream
from oracle import assert_close
from processes import apart

import torchrls as t


def the_docs_lightning_example_runs_as_it_stands(device):
    scope = {"__name__": "__main__"}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/lightning.md").read_text("utf-8"), re.DOTALL)[0], scope)
    assert scope["trainer"].strategy.root_device == device and scope["model"].fc.steps == 50


def a_float64_state_stays_on_the_cpu_and_answers_on_the_device(device):
    x, y = (part.float() for part in stream(20, 3, m=2))
    for options in ({}, {"ensemble": True}, {"likelihood": "softmax"}):
        found = []
        for place in (device, "cpu"):
            torch.manual_seed(0)
            model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Linear(3, 2)).to(place)
            head = t.replace_head(model, "1", **options)
            model(x.to(place)).sum().backward()
            step = head.observe((y.argmax(1) if "likelihood" in options else y).to(place))
            found.append((step.error, step.forgetting, model(x.to(place)), model[0].weight.grad))
            with torch.no_grad():
                found[-1] += (model(x.to(place)), model(x.to(place)), head.to_linear()(x.to(place)))
        for ours, theirs in zip(*found):
            assert ours.device == device
            assert_close(ours.cpu(), theirs, 1e-6)
    assert t.sysid.ARX(1, device=device).run(y[:, 0].to(device)).error.device == device
    assert t.sysid.ARX(1, 1).to(device).simulate(y[:, 0].to(device)).device == device
    assert t.RLS(3).to(device).predictive(x.to(device)).scale.device == device


def a_float32_state_lives_on_the_device(device):
    x, y = stream(6, 3)
    for name in ("plain", "fading", "everything", "walk"):
        ours, theirs = (t.RLS(3, dtype=torch.float32, device=place, **METHODS[name]) for place in (device, "cpu"))
        for est in (ours, theirs):
            est.run(x.numpy(), y.tolist(), weight=2.0)
            est.reset_covariance(0.5)
            est.update([1.0, 2.0, 3.0], 1.0, **{"forgetting": 0.9} if name == "plain" else {})
        assert ours.theta.device == device
        assert_close(ours.theta.cpu(), theirs.theta, 1e-3)
        assert_close(ours.diagnostics().eig_max.cpu(), theirs.diagnostics().eig_max, 1e-3)
    head = t.RLSHead.from_linear(torch.nn.Linear(3, 2).to(device), dtype=torch.float32, likelihood="softmax")
    assert head.update(x.numpy(), [0, 1] * 3).error.device == head.theta.device == device


def check_all(folder):
    from emulation import single

    os.chdir(folder)
    single.lightning_picks_it()
    with pytest.raises(TypeError):
        torch.ones(1, dtype=torch.float64).to(single.DEVICE)
    a_float64_state_stays_on_the_cpu_and_answers_on_the_device(single.DEVICE)
    a_float32_state_lives_on_the_device(single.DEVICE)
    the_docs_lightning_example_runs_as_it_stands(single.DEVICE)
    (folder / "passed").touch()


@pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="this torch cannot make a device in Python")
def test_on_an_emulated_device(tmp_path):
    apart(check_all, tmp_path)
    assert (tmp_path / "passed").exists()

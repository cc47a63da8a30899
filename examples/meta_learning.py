"""Learn features and a forgetting factor by backpropagating through RLS, on sine waves whose phase drifts."""

import time

import common
import torch
from torch import nn
from tqdm import trange

from torchrls import functional


def tasks(steps, count):
    x = 10 * torch.rand(steps, count, 1) - 5
    phase = 6.28 * torch.rand(count) + 0.1 * torch.randn(steps, count).cumsum(0)
    return x, (0.5 + 2 * torch.rand(count)) * torch.sin(x[..., 0] + phase) + 0.1 * torch.randn(steps, count)


class Learner(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, features))
        self.logit = nn.Parameter(torch.tensor(4.0))

    def forward(self, x, y, at_once=True):
        """The squared error at each step, before its label is seen."""
        rows = self.body(x)
        state = functional.init(rows.shape[-1], batch_shape=x.shape[1:2], P0=100.0, forgetting=self.logit.sigmoid())
        if at_once:
            return functional.run(state, rows, y)[1].error.square().mean(1)
        errors = []
        for row, target in zip(rows, y):
            state, step = functional.update(state, row, target)
            errors.append(step.error)
        return torch.stack(errors).square().mean(1)


def seconds_for_gradient(learner, batch, at_once):
    times = []
    for _ in range(3):
        begun = time.perf_counter()
        learner(*batch, at_once).mean().backward()
        times.append(time.perf_counter() - begun)
    return min(times)


def main(features: int, steps: int, batch: int, iterations: int, seed: int, out: str):
    """Meta-learning through RLS, against the same features untrained."""
    torch.manual_seed(seed)
    learner, held_out = Learner(features), tasks(steps, 500)
    curves = {"untrained": learner(*held_out).detach()}
    optimizer = torch.optim.Adam([{"params": learner.body.parameters()}, {"params": [learner.logit], "lr": 0.05}], 3e-3)
    for _ in trange(iterations, desc="Meta-training", mininterval=0.5):
        optimizer.zero_grad()
        learner(*tasks(steps, batch)).mean().backward()
        nn.utils.clip_grad_norm_(learner.parameters(), 1.0)
        optimizer.step()
    curves["trained"] = learner(*held_out).detach()

    errors, forgetting = {name: float(curve.mean()) for name, curve in curves.items()}, learner.logit.sigmoid().item()
    common.table(f"Mean squared error on 500 new tasks (learned λ = {forgetting:.3f})", errors)
    ways = {"functional.run": True, "a loop of functional.update": False}
    seconds = {name: seconds_for_gradient(learner, tasks(steps, batch), at_once) for name, at_once in ways.items()}
    common.table(f"Seconds for one gradient through {batch} tasks of {steps} steps", seconds)
    figure, axes = common.panels()
    for name, curve in curves.items():
        axes.semilogy(curve, label=name)
    axes.set(xlabel="step within a task", ylabel="mean squared error")
    axes.legend()
    return common.save(out, {"mse": errors, "forgetting": forgetting, "seconds": seconds}, meta_learning=figure)


if __name__ == "__main__":
    common.run(main)

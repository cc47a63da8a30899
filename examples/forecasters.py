"""The frozen forecasters of the examples and benchmarks, and the windows of a table that they are given."""

import copy

import torch
from streaming import mse
from torch import nn


def windows(values, lookback, horizon, start, stop):
    """Contexts (T, lookback, channels) and targets (T, horizon, channels) for the forecasts of rows [start, stop)."""
    both = values[max(0, start - lookback) : stop].unfold(0, lookback + horizon, 1).mT
    return both[:, :lookback], both[:, lookback:]


def standardised(values, rows):
    """In units of each column's spread over the first `rows`. Gaps stay NaN."""
    mean = values[:rows].nanmean(0)
    spread = (values[:rows] - mean).square().nanmean(0).sqrt()
    return ((values - mean) / torch.where(spread > 0, spread, 1)).float()


def filled(values):
    """With the latest known value in each gap, and zero before the first."""
    known = torch.where(values.isnan(), 0, torch.arange(len(values))[:, None]).cummax(0).values
    return values.gather(0, known).nan_to_num(0)


def seasonal_naive(contexts, horizon, period):
    return contexts[:, torch.arange(horizon) % period - period]


class Saturating(nn.Module):
    """A ReLU that levels off, so that a jump far larger than any in training cannot cause a forecast as large."""

    def forward(self, x):
        return 3 * (x.relu() / 3).tanh()


class Network(nn.Module):
    """One for all channels. It forecasts each one's change from its last value."""

    def __init__(self, lookback, horizon, features):
        super().__init__()
        self.body, self.layer = nn.Sequential(nn.Linear(lookback, features), Saturating()), nn.Linear(features, horizon)

    def features(self, contexts):
        return self.body((contexts - contexts[:, -1:]).mT)

    def forward(self, contexts):
        return self.layer(self.features(contexts)).mT + contexts[:, -1:]


def trained_network(training, validation, features=64, epochs=20):
    """Each part is a pair of contexts and targets. The network is kept at its best epoch on the second."""
    x, y = (part.mT.flatten(0, 1)[..., None] for part in training)
    model = Network(x.shape[1], y.shape[1], features)
    optimizer, best = torch.optim.Adam(model.parameters(), 1e-3), (float("inf"), model)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(min(256, max(8, len(x) // 16))):
            optimizer.zero_grad()
            nn.functional.l1_loss(model(x[batch]), y[batch]).backward()
            optimizer.step()
        loss = mse(model(validation[0]).detach(), validation[1])
        best = min(best, (loss, copy.deepcopy(model)), key=lambda pair: pair[0])
    return best[1].requires_grad_(False)

"""The baseline of the forecasting examples: a last layer adapted by gradient steps, with labels that arrive late."""

import copy

import torch


def gradient_forecasts(layer, features, targets, horizon, optimizer, rate):
    """The forecast at each step, made once the labels from `horizon` steps before have been learned."""
    layer = copy.deepcopy(layer)
    stepper = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam}[optimizer](layer.parameters(), rate)
    forecasts = torch.empty_like(targets)
    with torch.no_grad():
        for now in range(len(features)):
            if now >= horizon:
                rows = features[now - horizon].reshape(-1, layer.in_features)
                slope = layer(rows) - targets[now - horizon].reshape(len(rows), -1)
                slope = slope.nan_to_num(0)  # A gap teaches nothing.
                slope *= 2 / slope.numel()
                layer.weight.grad, layer.bias.grad = slope.T @ rows, slope.sum(0)
                stepper.step()
            forecasts[now] = layer(features[now])
    return forecasts


def tune_gradient(layer, features, targets, horizon, rates):
    """The optimizer and rate that forecast best on this stretch, which must not be the one reported on."""

    def loss(choice):
        return mse(gradient_forecasts(layer, features, targets, horizon, *choice).nan_to_num(1e9), targets)

    return min(((optimizer, rate) for optimizer in ("sgd", "adam") for rate in rates), key=loss)


def mse(forecasts, targets):
    """Over the targets that are known."""
    return float((forecasts.double() - targets).square()[~targets.isnan()].mean())

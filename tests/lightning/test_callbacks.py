"""The callbacks under real Trainers and loggers."""

import copy

import lightning.pytorch
import pandas as pd
import pytest
import pytorch_lightning
import torch
from cases import assert_same, snapshot
from oracle import assert_close
from torch import nn
from training import X, Y, loader, model_for, trainer

import torchrls as t
from torchrls.lightning import CovarianceMonitor, CovarianceReset, OnlineAdaptation, ResettingMonitor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pytorch_)?lightning.*", "ignore::FutureWarning")


def logged(logger):
    return (
        pd.read_csv(f"{logger.log_dir}/metrics.csv")
        .groupby("step")
        .last()
        .rename(columns=lambda name: name.removeprefix("rls/net.1/"))
    )


@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
def test_the_bounds_hold_and_P_returns_when_the_input_dies(package, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model, _ = model_for(package, forgetting=0.7, resetting=t.ExponentialResetting())
    loggers = [package.loggers.CSVLogger(tmp_path / "csv"), package.loggers.TensorBoardLogger(tmp_path / "board")]
    dying = X * (torch.arange(160) < 40)[:, None]
    trainer(OnlineAdaptation(), CovarianceMonitor(), ResettingMonitor("net"), package=package, logger=loggers).fit(
        model, loader(dying)
    )
    table = logged(loggers[0])
    assert list(table.index) == list(range(4, 40, 5))
    assert (table.lower_bound <= table.eig_min).all() and (table.eig_max <= table.upper_bound + 1e-12).all()
    assert (
        table.reset_distance.iloc[0] > 0.5 and table.reset_distance.iloc[-1] < 1e-3 and table.excitation.iloc[-1] == 0
    )
    tags = EventAccumulator(loggers[1].log_dir).Reload().Tags()
    assert tags["images"] == ["rls/net.1/spectrum"] and "rls/net.1/condition" in tags["scalars"]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
@pytest.mark.parametrize("ensemble", [False, True])
def test_fit_resume_validate_test_and_predict(precision, ensemble, tmp_path):
    options = {"rate": 0.01} | (
        {"ensemble": True, "delay": 2, "forgetting": [1.0, 0.99]} if ensemble else {"forgetting": 0.999}
    )

    def start(epochs):
        callbacks = (
            OnlineAdaptation(stages=("train", "validate", "test", "predict"), delay=2),
            CovarianceMonitor(),
            ResettingMonitor(),
            CovarianceReset(every_n_steps=25),
        )
        return trainer(*callbacks, precision=precision, max_epochs=epochs), *model_for(**options)

    whole, model, head = start(2)
    whole.fit(model, loader(), loader())
    first, stopped, _ = start(1)
    first.fit(stopped, loader(), loader())
    first.save_checkpoint(tmp_path / "half.ckpt")
    second, resumed, resumed_head = start(2)
    second.fit(resumed, loader(), loader(), ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert_same(head.state_dict(), resumed_head.state_dict())
    assert (
        head.steps == 78
        and head.theta.dtype == torch.float64
        and second.callbacks[1].history == whole.callbacks[1].history
    )

    before = snapshot(head)
    whole.validate(model, loader(), verbose=False)
    assert_same(before, head.state_dict())
    whole.test(model, loader(), verbose=False)
    whole.predict(model, loader())
    assert head.steps == 78 + 2 * 38
    trainer(OnlineAdaptation(delay=2), precision=precision).fit(model, loader())
    assert head.steps == 78 + 3 * 38


def test_late_labels_reach_the_features_of_their_own_batch():
    (model, head), (_, plain) = model_for(), model_for()
    trainer(OnlineAdaptation(delay=3, target=lambda batch: batch[1])).fit(model, loader())
    plain.run(model.net[0](X[:-12]).view(-1, 4, 3), Y[:-12].view(-1, 4, 1))
    assert_close(head.theta, plain.theta, 1e-6)


def test_a_softmax_head_learns_its_labels_from_the_callback_and_stays_inside_its_bounds():
    (model, _), labels = model_for(), (Y[:, 0] > 0).long().masked_fill(Y[:, 0].abs() < 0.1, -100)
    model.net[1] = nn.Linear(3, 2)
    model.training_step = lambda batch, *_: nn.functional.cross_entropy(model.net(batch[0]), batch[1])
    head = t.replace_head(model, "net.1", likelihood="softmax", forgetting=0.95, resetting=t.ExponentialResetting())
    plain = copy.deepcopy(head)
    trainer(OnlineAdaptation(), CovarianceMonitor(), ResettingMonitor()).fit(model, loader(y=labels))
    plain.run(model.net[0](X).view(-1, 4, 3), labels.view(-1, 4))
    assert_close(head.theta, plain.theta, 1e-5)


def test_validation_adapts_while_it_lasts():
    losses = []
    for stages in ("train", "validate"):
        model, _ = model_for()
        model.validation_step = lambda batch, index, model=model: model.log("loss", model.training_step(batch, index))
        losses.append(trainer(OnlineAdaptation(stages=stages)).validate(model, loader(), verbose=False)[0]["loss"])
    assert losses[1] < 0.5 * losses[0]


def test_wind_up_warns_and_stops():
    fit = trainer(OnlineAdaptation(), CovarianceMonitor(on_trouble="stop"))
    with pytest.warns(t.RLSWarning, match="wind-up after 10 batches, so the training stops"):
        fit.fit(model_for(forgetting=0.5)[0], loader(0 * X))
    assert fit.global_step == 10


def test_a_loose_bound_does_not_hide_wind_up():
    model, _ = model_for(forgetting=0.8, resetting=t.CyclicResetting())
    with pytest.warns(t.RLSWarning, match="wind-up"):
        trainer(OnlineAdaptation(), CovarianceMonitor(windup=1.1)).fit(model, loader(0 * X))


def test_a_broken_bound_warns():
    model, head = model_for()
    head.P.mul_(5)
    with pytest.warns(t.RLSWarning, match="left the bounds"):
        trainer(CovarianceMonitor()).test(model, loader())


def test_an_event_between_two_logs_is_not_lost(tmp_path):
    model, _ = model_for(forgetting=t.FTest(2, 20, significance=0.05, statistic="pooled"), P0=100.0)
    y, logger = Y.clone(), lightning.pytorch.loggers.CSVLogger(tmp_path)
    y[100], y[120] = 100, torch.nan
    with pytest.warns(t.RLSWarning, match="skipped"):
        trainer(OnlineAdaptation(), ResettingMonitor(), logger=logger, log_every_n_steps=40).fit(model, loader(y=y))
    last = logged(logger).iloc[-1]
    assert last.forgetting < 1 and last.forgetting_events >= 1 and last.skipped == 1


@pytest.mark.parametrize(
    "when, resets",
    [({"every_n_steps": 30}, 2), ({"every_n_epochs": 1}, 2), ({"trace_below": 100.0}, 80), ({"trace_below": 1e-9}, 0)],
)
def test_covariance_reset(when, resets):
    model, head = model_for()
    trainer(OnlineAdaptation(), CovarianceReset(P=2.0, **when), max_epochs=2).fit(model, loader())
    assert head.diagnostics().resets == resets


def test_a_fleet_is_logged_as_its_worst_case_and_median():
    model, fit = model_for()[0], trainer(CovarianceMonitor(["fleet"]))
    model.fleet = t.RLS(1, batch_shape=(3,), P0=torch.tensor([1.0, 2.0, 8.0]).view(3, 1, 1))
    fit.fit(model, loader())
    assert_close(
        [fit.callback_metrics[f"rls/fleet/{name}"] for name in ("eig_min", "eig_max", "eig_max_median")], [1, 8, 2]
    )


@pytest.mark.parametrize(
    "callback, message", [(CovarianceMonitor("fc"), r"\['net.1'\]"), (OnlineAdaptation(target="y"), "target=")]
)
def test_a_wrong_path_or_target_is_named(callback, message):
    with pytest.raises(ValueError, match=message):
        trainer(callback).fit(model_for()[0], loader())


def test_callbacks_come_from_yaml():
    from jsonargparse import ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--callbacks", type=list[lightning.pytorch.Callback])
    text = """callbacks:
    - {class_path: torchrls.lightning.OnlineAdaptation, init_args: {stages: [train, test], delay: 2, target: 1}}
    - {class_path: torchrls.lightning.CovarianceMonitor, init_args: {modules: [net.1], on_trouble: stop}}
    - {class_path: torchrls.lightning.ResettingMonitor}
    - {class_path: torchrls.lightning.CovarianceReset, init_args: {every_n_steps: 10, P: 2.0}}
    """
    model, head = model_for()
    trainer(*parser.instantiate(parser.parse_string(text)).callbacks).fit(model, loader())
    assert head.steps == 38 and head.diagnostics().resets == 4


def test_weights_that_an_input_has_made_nan_are_named_once():
    x, (model, head) = X.clone(), model_for(rate=0.01, on_invalid="gap")
    x[9, 0] = torch.nan
    with pytest.warns(t.RLSWarning, match="'net.0.weight' holds NaN") as caught:
        trainer(OnlineAdaptation(), max_epochs=2).fit(model, loader(x))
    assert sum(each.category is t.RLSWarning for each in caught) == 1 and head.theta.isfinite().all()


def test_errors_point_to_target_and_to_the_paths_that_were_logged():
    (model, head), monitor = model_for(), CovarianceMonitor()
    model.net.register_forward_pre_hook(lambda _, inputs: inputs[0][:1])
    with pytest.raises(ValueError, match="target="):
        trainer(OnlineAdaptation()).fit(model, loader())
    trainer(OnlineAdaptation(target=lambda batch: batch[1][:1]), monitor).fit(model, loader())
    assert head.steps == 40
    with pytest.raises(KeyError, match=r"one of \['net.1'\]"):
        monitor.figure("head")

"""A head among Lightning's other parts: averaging, several loaders, checkpoints, early stopping and the CLI."""

import functools

import lightning.pytorch as pl
import pandas as pd
import pytest
import torch
from cases import assert_same, snapshot
from lightning.pytorch import callbacks
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.tuner import Tuner
from torch import nn
from training import X, Y, loader, model_for, trainer

import torchrls as t
from torchrls.forgetting import Forgetting
from torchrls.lightning import CovarianceMonitor, CovarianceReset, OnlineAdaptation, ResettingMonitor
from torchrls.resetting import Resetting

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(pytorch_)?lightning.*", "ignore::FutureWarning", "error::torchrls.RLSWarning"
)


@functools.cache
def trained(epochs=1):
    model, head = model_for()
    trainer(OnlineAdaptation(), max_epochs=epochs).fit(model, loader())
    return head.state_dict()


def saved_head(path):
    state = torch.load(path)["state_dict"]
    return {key.removeprefix("net.1."): value for key, value in state.items() if key.startswith("net.1.")}


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs Lightning 2.6")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("every", [1, 7])
def test_ema_leaves_the_head_and_its_checkpoints_alone(order, every, tmp_path):
    model, head = model_for()
    both = [OnlineAdaptation(stages=("train", "validate")), callbacks.EMAWeightAveraging(update_every_n_steps=every)]
    saving = callbacks.ModelCheckpoint(tmp_path)
    trainer(*both[::order], saving, max_epochs=2, enable_checkpointing=True).fit(model, loader(), loader(y=-Y))
    assert_same(head.state_dict(), trained(2))
    assert_same(saved_head(saving.best_model_path), trained(2))


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs Lightning 2.6")
def test_ema_with_none_of_our_callbacks():
    model, head = model_for()
    model.on_before_backward = lambda loss: head.observe(Y[4 * head.steps :][:4])
    trainer(callbacks.EMAWeightAveraging()).fit(model, loader(), loader())
    assert_same(head.state_dict(), trained())


def test_stochastic_weight_averaging_warns():
    with pytest.warns(t.RLSWarning, match="old one"):
        trainer(OnlineAdaptation(), callbacks.StochasticWeightAveraging(0.01), max_epochs=2).fit(
            model_for()[0], loader()
        )


@pytest.mark.parametrize("delay", [0, 2])
def test_each_validation_loader_starts_from_the_same_head(delay):
    model, head = model_for()
    before = snapshot(head)
    model.validation_step = lambda batch, index, dataloader_idx: model.log("loss", model.training_step(batch, index))
    losses = trainer(OnlineAdaptation(stages="validate", delay=delay)).validate(
        model, [loader(), loader()], verbose=False
    )
    assert losses[0]["loss/dataloader_idx_0"] == losses[1]["loss/dataloader_idx_1"]
    assert_same(head.state_dict(), before)


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt])
def test_validation_that_is_cut_short_leaves_no_trace(fault, tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would ignore Ctrl-C from then on.
    model, head = model_for()

    def step(batch, index=None):
        model.training_step(batch, index)
        if head.steps == 45:
            model.trainer.save_checkpoint(tmp_path / "during.ckpt")
            raise fault

    model.validation_step, saving = step, callbacks.OnExceptionCheckpoint(tmp_path, "after")
    fit = trainer(
        saving, OnlineAdaptation(stages=("train", "validate")), enable_checkpointing=True, default_root_dir=tmp_path
    )
    with pytest.raises((fault, SystemExit)):
        fit.fit(model, loader(), loader(y=-Y))
    for state in (head.state_dict(), saved_head(tmp_path / "during.ckpt"), saved_head(tmp_path / "after.ckpt")):
        assert_same(state, trained())


def test_no_labels_wait_for_another_test_or_another_model():
    (model, head), (other, other_head), adaptation = (
        model_for(),
        model_for(),
        OnlineAdaptation(stages=("train", "test"), delay=2),
    )
    for _ in range(2):
        trainer(adaptation).test(model, loader(), verbose=False)
    for each in (model, other):
        trainer(adaptation).fit(each, loader())
    assert head.steps == 3 * 38 and other_head.steps == 38


def test_two_forwards_warn_and_several_training_loaders_ask_for_a_target():
    model, head = model_for()
    step = model.training_step
    model.training_step = lambda batch: step(batch, 0) + step(batch, 0)
    with pytest.warns(t.RLSWarning, match="more than once"):
        trainer(OnlineAdaptation()).fit(model, loader())
    model.training_step = lambda batch: step(batch[0], 0)
    with pytest.raises(ValueError, match="target="):
        trainer(OnlineAdaptation()).fit(model, [loader(), loader()])
    trainer(OnlineAdaptation(target=lambda batch: batch[0][1])).fit(model, [loader(), loader()])
    assert head.steps == 80


@pytest.mark.parametrize("epochs", [1, 3])
def test_a_monitor_says_when_training_never_updates_a_head(epochs):
    fit = trainer(ResettingMonitor(), max_epochs=epochs)
    with pytest.raises(t.RLSWarning, match="learned nothing"):
        fit.fit(model_for()[0], loader())
    assert fit.global_step == 40


@pytest.mark.parametrize("validation", [None, loader()], ids=["alone", "validated"])
@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 3}], ids=str)
def test_early_stopping_and_checkpoints_read_fresh_values(validation, when, tmp_path):
    model, _ = model_for()
    saving = callbacks.ModelCheckpoint(tmp_path, monitor="rls/net.1/trace", save_top_k=-1, **when)
    stopping = callbacks.EarlyStopping("rls/net.1/trace", min_delta=10, patience=1)
    ours = OnlineAdaptation(), CovarianceMonitor()
    fit = trainer(stopping, saving, *ours, max_epochs=9, log_every_n_steps=50, enable_checkpointing=True)
    fit.fit(model, loader(), validation)
    assert fit.current_epoch == 2 and saving.best_k_models
    for path, score in saving.best_k_models.items():
        assert score == pytest.approx(saved_head(path)["P"].trace())


@pytest.mark.parametrize("accumulated", [1, 3])
def test_monitors_log_at_the_steps_of_the_loss(accumulated, tmp_path):
    (model, _), logger = model_for(), pl.loggers.CSVLogger(tmp_path)
    model.on_before_backward = lambda loss: model.log("loss", loss, on_step=True, on_epoch=True)
    fit = trainer(
        OnlineAdaptation(), CovarianceMonitor(), logger=logger, accumulate_grad_batches=accumulated, max_epochs=2
    )
    fit.validate(model, loader(), verbose=False)
    fit.fit(model, loader(), loader())
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    theirs = set(table.step[table.loss_step.notna() | table.loss_epoch.notna()])
    assert set(table.step[table["rls/net.1/trace"].notna()]) == theirs | {0}


def test_covariance_resets_keep_to_their_stages():
    model, head = model_for()
    resets = [CovarianceReset(every_n_epochs=1, stages=stage) for stage in ("test", "predict")]
    fit = trainer(OnlineAdaptation(), *resets, max_epochs=2)
    fit.fit(model, loader())
    assert head.diagnostics().resets == 0
    fit.test(model, loader(), verbose=False), fit.predict(model, loader())
    assert head.diagnostics().resets == 2


class Configured(pl.LightningModule):
    def __init__(
        self,
        resetting: Resetting | None = None,
        forgetting: float | Forgetting | t.RandomWalk = 0.9,
        robust: t.Huber | None = None,
    ):
        super().__init__()
        self.save_hyperparameters()
        self.body, self.fc = nn.Linear(3, 3), nn.Linear(3, 1)
        t.replace_head(self, "fc", resetting=resetting, forgetting=forgetting, robust=robust)

    def forward(self, x):
        return self.fc(self.body(x))

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def assert_reloads(fit, model, path):
    fit.fit(model, loader())
    fit.save_checkpoint(path)
    again = Configured.load_from_checkpoint(path, weights_only=True)
    assert model.fc.steps == 40 and torch.equal(again(X), model(X))


def test_parts_among_the_hyperparameters(tmp_path):
    model = Configured(t.ExponentialResetting(2.0), t.FTest(statistic="pooled"), t.Huber())
    assert_reloads(trainer(OnlineAdaptation(), logger=pl.loggers.CSVLogger(tmp_path)), model, tmp_path / "model.ckpt")


@pytest.mark.parametrize(
    "text",
    [
        "{resetting: {class_path: torchrls.ExponentialResetting, init_args: {P_inf: 2.0}}, robust: {threshold: 2}}",
        "{forgetting: {class_path: torchrls.RandomWalk, init_args: {Q: 0.1}}, robust: {class_path: torchrls.Huber}}",
        "{forgetting: {class_path: torchrls.RMSRatio}, resetting: torchrls.ExponentialResetting}",
    ],
)
def test_parts_in_the_yaml_of_lightning_cli(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train.py"])
    (tmp_path / "config.yaml").write_text(
        f"model: {text}\ntrainer: {{max_epochs: 1, callbacks: [torchrls.lightning.OnlineAdaptation]}}"
    )
    cli = LightningCLI(Configured, args=["--config", "config.yaml", "--trainer.accelerator", "cpu"], run=False)
    assert_reloads(cli.trainer, cli.model, tmp_path / "model.ckpt")


def test_lr_find_puts_back_a_head_that_learned_during_the_search(tmp_path):
    model, head = model_for()
    before, steps = snapshot(head), []
    model.on_before_backward = lambda loss: steps.append(head.observe(Y[:4]))
    Tuner(trainer(default_root_dir=tmp_path)).lr_find(model, loader(), num_training=5, update_attr=False)
    assert len(steps) == 5
    assert_same(head.state_dict(), before)

"""A small LightningModule with a head, and a quiet Trainer."""

import lightning.pytorch
import torch
from cases import stream
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchrls as t

X, Y = (part.float() for part in stream(160, 3, m=1))


def model_for(package=lightning.pytorch, rate=0.0, **options):
    class Model(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(3, 3, bias=False), nn.Linear(3, 1, bias=False))

        def training_step(self, batch, index):
            return (self.net(batch[0]) - batch[1].nan_to_num()).square().mean()

        validation_step = test_step = predict_step = training_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), rate)

    torch.manual_seed(0)
    model = Model()
    return model, t.replace_head(model, "net.1", **options)


def loader(x=X, y=Y):
    return DataLoader(TensorDataset(x, y), batch_size=4)


def trainer(*callbacks, package=lightning.pytorch, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return package.Trainer(
        callbacks=list(callbacks), **quiet | {"accelerator": "cpu", "max_epochs": 1, "log_every_n_steps": 5} | options
    )

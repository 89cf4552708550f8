"""Your own network, optimizer and loaders, in bfloat16 on two processes.

It bends a Gaussian into an arch, whose optimal map is known, and draws own_parts.png.
"""

import sys
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import CSVLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lot

EPOCHS = 6 if "--small" in sys.argv else 40


class Network(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        hidden = [nn.Linear(2, width), nn.GELU(), nn.Linear(width, width), nn.GELU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 2))

    def forward(self, points: Tensor) -> Tensor:
        return points + self.layers(points)


class Mapper(lot.BarycentricMapModule):
    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.01)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def true_map(x: Tensor) -> Tensor:
    """The gradient of a convex function, so it is the optimal map onto its image."""
    ridge = (x[:, 1:] + x[:, :1].square() / 2).sigmoid()
    return x / 2 + 3 * ridge * torch.cat([x[:, :1], torch.ones_like(ridge)], 1)


def loader(*, mapped: bool) -> DataLoader:
    points = torch.randn(4096, 2)
    classes = (points[:, 0] > 0).long() + 2 * (points[:, 1] > 0)
    rows = TensorDataset(true_map(points) if mapped else points, classes)
    return DataLoader(rows, batch_size=64, shuffle=True)


def draw(curves: pd.DataFrame) -> None:
    names = ("dual/dual_objective", "dual/marginal_error", "map/loss", "map/knn_accuracy")
    figure = Figure(figsize=(12, 2.9), layout="constrained")
    for panel, name in zip(figure.subplots(1, len(names)), names, strict=True):
        points = curves.dropna(subset=name)
        panel.plot(points["step"], points[name], marker="." if len(points) < 60 else "")
        scale = "log" if name.endswith(("error", "loss")) else "linear"
        panel.set(title=name, xlabel="step", yscale=scale)
    figure.savefig("own_parts.png", dpi=130)


if __name__ == "__main__":
    seed_everything(0)
    loaders = {"source": loader(mapped=False), "target": loader(mapped=True)}
    logger = CSVLogger("logs")
    options: dict[str, Any] = {"devices": 2, "strategy": "ddp", "precision": "bf16-mixed"}
    options |= {"accelerator": "cpu", "logger": logger, "log_every_n_steps": 5}
    options |= {"enable_checkpointing": False, "enable_progress_bar": False}

    dual = lot.DualOTModule()
    Trainer(**options).fit(dual, loaders)

    mapper, accuracy = Mapper(dual.plan, network=Network()), lot.KNNAccuracy(looks=21)
    trainer = Trainer(
        max_epochs=EPOCHS,
        gradient_clip_val=1.0,
        accumulate_grad_batches=2,
        callbacks=[accuracy],
        **options,
    )
    trainer.fit(mapper, loaders)

    if trainer.is_global_zero:
        new = torch.randn(5000, 2)
        missed = (mapper.transport(new) - true_map(new)).square().mean() / true_map(new).var(
            0
        ).mean()
        print(f"On new points, the map misses {missed:.2%} of the true one's variance.")
        draw(pd.read_csv(f"{logger.log_dir}/metrics.csv"))

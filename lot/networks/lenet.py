"""The classifier whose top hidden layer is the space of the paper's third adaptation task."""

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from lot.datamodules.digits import resized
from lot.geometry.randomness import borrowed_global_state, stream
from lot.training.quiet import quiet_lightning, single_process_trainer

FEATURES = 100


def as_lenet_input(images: Tensor) -> Tensor:
    """(n, 3, 32, 32): MNIST is zero-padded, other sizes are resized, and grey is repeated."""
    images = functional.pad(images, (2, 2, 2, 2)) if images.shape[-1] == 28 else resized(images, 32)
    return images.expand(-1, 3, -1, -1)


class LeNet(LightningModule):
    """Takes images in [0, 1], of any of the digit sets."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(3, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 5 * 5, FEATURES), nn.ReLU()),
        )
        self.head = nn.Linear(FEATURES, 10)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        images, labels = batch
        return functional.cross_entropy(self.head(self.body(as_lenet_input(images))), labels)

    def configure_optimizers(self) -> dict:  # type: ignore[override]
        optimizer, steps = (
            torch.optim.Adam(self.parameters(), 2e-3),
            int(self.trainer.estimated_stepping_batches),
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def features(self, images: Tensor) -> Tensor:
        return torch.cat([self.body(as_lenet_input(part)) for part in images.split(512)])


def train_lenet(images: Tensor, labels: np.ndarray, epochs: int, seed: int = 0) -> LeNet:
    data = TensorDataset(images, torch.as_tensor(labels).long())
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with borrowed_global_state(stream(seed, "lenet")), quiet_lightning():
        network, batches = LeNet(), BatchSampler(RandomSampler(data), 64, drop_last=False)
        single_process_trainer(device, epochs).fit(
            network, DataLoader(data, batch_size=None, sampler=batches)
        )
    return network.requires_grad_(False)

"""The classifier whose top hidden layer is the space of the paper's third adaptation task."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from lot.geometry.randomness import borrowed_global_state, stream

FEATURES = 100  # The paper's.
_BATCH_SIZE, _PEAK_RATE = 64, 2e-3  # These reach 98% on MNIST in one epoch.


def resized(images: Tensor, size: int, antialias: bool = True) -> Tensor:
    if images.shape[-1] == size:
        return images
    return functional.interpolate(images, size, mode="bilinear", antialias=antialias).clamp_(0, 1)


def as_lenet_input(images: Tensor) -> Tensor:
    """(n, 3, 32, 32): MNIST is zero-padded, other sizes are resized, and grey is repeated."""
    images = functional.pad(images, (2, 2, 2, 2)) if images.shape[-1] == 28 else resized(images, 32)
    return images.expand(-1, 3, -1, -1)


class LeNet(nn.Module):
    """Takes images in [0, 1], of any of the digit sets."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(3, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 5 * 5, FEATURES), nn.ReLU()),
        )
        self.head = nn.Linear(FEATURES, 10)

    @torch.no_grad()
    def features(self, images: Tensor) -> Tensor:
        return torch.cat([self.body(as_lenet_input(part)) for part in images.split(512)])


def train_lenet(images: Tensor, labels: np.ndarray, epochs: int, seed: int = 0) -> LeNet:
    data = TensorDataset(images, torch.as_tensor(labels).long())
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with borrowed_global_state(stream(seed, "lenet")), torch.enable_grad():
        network, rows = LeNet().to(device), BatchSampler(RandomSampler(data), _BATCH_SIZE, False)
        optimizer = torch.optim.Adam(network.parameters(), _PEAK_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(rows))
        for _ in range(epochs):
            for batch, classes in DataLoader(data, batch_size=None, sampler=rows):
                scores = network.head(network.body(as_lenet_input(batch.to(device))))
                optimizer.zero_grad()
                # A GPU in deterministic mode may refuse torch's own cross entropy.
                chances = scores.log_softmax(1).gather(1, classes.to(device)[:, None])
                (-chances.mean()).backward()
                optimizer.step()
                schedule.step()
    return network.cpu().requires_grad_(False)

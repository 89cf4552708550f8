"""Train a generator of scikit-learn's handwritten digits, with `lot.divergence` as its loss."""

import sys

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn

import lot

torch.manual_seed(0)
digits = torch.tensor(load_digits().data / 16, dtype=torch.float32)
layers = [nn.Linear(8, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 64)]
generator = nn.Sequential(*layers, nn.Sigmoid())
optimizer = torch.optim.Adam(generator.parameters(), 3e-3)

losses = []
for _ in range(300 if "--small" in sys.argv else 1500):
    real = digits[torch.randint(len(digits), (512,))]
    loss = lot.divergence(generator(torch.randn(512, 8)), real, epsilon=0.5)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"The loss fell from {losses[0]:.2f} to {losses[-1]:.2f}.")

figure = Figure(figsize=(13, 4.2), layout="constrained")
curve, *panels = figure.subplots(1, 3)
curve.plot(losses)
curve.set(title="The loss", xlabel="Step")
images = {"Generated": generator(torch.randn(64, 8)).detach(), "Real": digits[:64]}
for panel, (title, pixels) in zip(panels, images.items(), strict=True):
    framed = nn.functional.pad(pixels.view(8, 8, 8, 8), (1, 1, 1, 1))
    panel.imshow(framed.transpose(1, 2).reshape(80, 80), cmap="gray_r")
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("train_with_the_loss.png")

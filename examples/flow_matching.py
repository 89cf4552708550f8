"""Flow matching on pairs from `plan.sample`, whose paths are so straight that one step will do."""

import torch
from torch import nn

import lot

torch.manual_seed(0)
noise, data = lot.ToyDataModule(points=500).measures
plan = lot.solve(noise, data, epsilon=0.5)
starts, ends = plan.sample(50_000, seed=0)

velocity = nn.Sequential(
    nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
)
optimizer = torch.optim.Adam(velocity.parameters(), 5e-3)
for _ in range(1000):
    rows, t = torch.randint(len(starts), (256,)), torch.rand(256, 1)
    x, y = starts[rows], ends[rows]
    loss = (velocity(torch.cat([x.lerp(y, t), t], 1)) - (y - x)).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

with torch.no_grad():
    x = noise.sample(2000)
    generated = x + velocity(torch.cat([x, torch.zeros(len(x), 1)], 1))
print(
    f"After one Euler step, the mean radius is {generated.norm(dim=1).mean():.1f}; the data's is 4"
)

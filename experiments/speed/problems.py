"""The benchmark's data, and the judge of every solver's result."""

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.functional import InterpolationMode, rotate

import lot
from lot.datamodules.digits import read_digits
from lot.geometry.randomness import stream


def cave(device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Two clouds of 250,000 spectra of 20 bands."""
    scenes = (f"$LOT_DATA_DIR/cave/{name}_ms" for name in ("balloons", "oil_painting"))
    data = lot.FileDataModule(next(scenes), next(scenes), folder_as="bands", crop=(6, 506, 70, 570))
    x, y = (measure.reference.points.to(device) for measure in data.measures)
    return x, y


def colours(device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Three bands of the same scenes, gamma-corrected and enlarged to 1,000 x 1,000 pixels."""
    images = (
        points.T.reshape(1, 20, 500, 500)[:, [19, 15, 5]] ** (1 / 2.2) for points in cave(device)
    )
    x, y = (
        functional.interpolate(image, 1000, mode="bilinear")[0].flatten(1).T.contiguous()
        for image in images
    )
    return x, y


def mixtures(count: int, dim: int, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Two samples of different mixtures of five Gaussians."""
    sides = []
    for side in range(2):
        generator = stream("mixtures", side)
        centres = torch.randn(5, dim, generator=generator)
        points = torch.randn(count, dim, generator=generator).mul_(0.5)
        for index, part in enumerate(points.tensor_split(5)):
            part += centres[index]
        sides.append(points.to(device))
    return sides[0], sides[1]


def w2(count: int, dim: int, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Samples of a pair of the Wasserstein-2 benchmark."""
    measures = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{dim}.npz").measures
    x, y = (one.cloud("speed", side, count=count).points for side, one in enumerate(measures))
    return x.to(device, torch.float32), y.to(device, torch.float32)


def rotated_digits(device: str = "cpu") -> tuple[Tensor, Tensor]:
    """MNIST's 60,000 digits and their copies turned by 30 degrees, in 50 principal components."""
    images = read_digits("mnist", "train")[0]
    both = torch.cat([images, rotate(images, 30, InterpolationMode.BILINEAR)]).flatten(1)
    both -= both.mean(0)
    x, y = (both @ torch.linalg.eigh(both.T @ both).eigenvectors[:, -50:]).to(device).chunk(2)
    return x, y


def judge(
    x: Tensor, y: Tensor, u: Tensor, v: Tensor, epsilon: float, l2: bool = False, rows: int = 500
) -> float:
    """The marginal error on uniformly drawn rows and columns, by none of lot's code."""
    generator, errors = torch.Generator().manual_seed(1), []
    for ours, theirs, own, other in ((x, y, u, v), (y, x, v, u)):
        chosen = torch.randperm(len(ours), generator=generator)[:rows]
        left, sums = ours[chosen].double(), own.new_zeros(len(chosen)).double()
        offsets = own[chosen].double() - left.square().sum(1)
        for points, values in zip(theirs.split(2048), other.split(2048), strict=True):
            right = points.double()
            t = torch.addmm(values - right.square().sum(1), left, right.T, alpha=2)
            t.add_(offsets[:, None]).div_(epsilon)
            sums = sums + (t.relu_().div_(2) if l2 else t.clamp_(min=-200).exp_()).sum(1)
        errors.append(float((sums / len(theirs) - 1).abs().nan_to_num(1e30).mean()))
    return sum(errors) / 2

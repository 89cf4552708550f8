"""Digits in the feature space of a classifier trained on the source."""

from lot.datamodules.digits import DigitSet, read_paper_digits
from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import Measure, PointCloud
from lot.networks.lenet import train_lenet


class DigitFeaturesDataModule(PairDataModule):
    """Two digit sets in the 100-dimensional top hidden layer of a LeNet trained on the source.

    Args:
        source: svhn, mnist or usps.
        target: Likewise.
        epochs: The LeNet's passes over the source.
        root: The data's folder; by default $LOT_DATA_DIR, or ./data.
        limit: Use only this many images of each set.
        batch_size: Points a side in a step.
    """

    def __init__(
        self,
        source: DigitSet = "svhn",
        target: DigitSet = "mnist",
        epochs: int = 5,
        root: str | None = None,
        limit: int | None = None,
        batch_size: int = 1000,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.names, self.epochs, self.root, self.limit = (source, target), epochs, root, limit

    def load(self) -> tuple[Measure, Measure]:
        sides = [read_paper_digits(name, self.root, self.limit) for name in self.names]
        network = train_lenet(*sides[0], self.epochs, self.seed)
        source, target = (
            PointCloud(network.features(images), labels=labels) for images, labels in sides
        )
        return source, target

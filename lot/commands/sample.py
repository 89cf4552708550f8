"""`lot sample`: map fresh samples of the source."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lot.callbacks.figures import generated_figure, image_grid, shows_images, to_image
from lot.io.archive import load, require_not_the_transport
from lot.io.atomic import replacing
from lot.io.formats import writer_for
from lot.io.formats.base import Reader, ReadOptions, Rows
from lot.io.formats.images import IMAGE_SUFFIXES, MAX_IMAGE_PIXELS


class _Generated(Reader):
    """Samples in memory, described as a writer needs them."""

    def __init__(self, samples: np.ndarray, names: tuple[str, ...] | None) -> None:
        super().__init__(Path("the samples"), ReadOptions())
        self.samples, self.width = samples, samples[0].size
        self.names = list(names) if names else None

    def chunks(self, features: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, len(self.samples), self.chunk_rows):
            yield Rows(self.samples[start : start + self.chunk_rows])


def run(run: Path, trusted: bool, count: int, output: Path, seed: int) -> None:
    if count < 1:
        raise ValueError(f"--count must be positive, not {count}")
    require_not_the_transport(run, output)
    writer, transport = writer_for(output), load(run, trusted=trusted)
    picture = output.suffix.lower() in IMAGE_SUFFIXES
    pixels = count * math.prod(transport.shape())
    if picture and shows_images(transport) and pixels > MAX_IMAGE_PIXELS:
        raise ValueError(f"a grid of {count:,} images is too large; write them to a .npy file")
    samples = transport.generate(count, seed)
    with replacing(output) as partial:
        if not picture:
            table = _Generated(samples.numpy(), transport.layouts[1].columns)
            writer(partial, table, range(table.width)).write(table.chunks([]))
        elif shows_images(transport):
            image_grid(transport, samples).save(partial)
        else:
            to_image(generated_figure(transport, samples)).save(partial)
    print(f"Wrote {count:,} samples to {output}")

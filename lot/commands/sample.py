"""`lot sample`: map fresh samples of the source."""

import math
from pathlib import Path

from lot.callbacks.figures import generated_figure, image_grid, shows_images, to_image
from lot.commands.stored import chosen_transport
from lot.io.archive import require_not_the_transport
from lot.io.atomic import replacing
from lot.io.formats import writer_for
from lot.io.formats.images import IMAGE_SUFFIXES
from lot.io.formats.rasters import MAX_IMAGE_PIXELS
from lot.io.tables import write_samples


def run(
    run: Path,
    trusted: bool,
    count: int,
    output: Path,
    seed: int,
    steps: int | None,
    condition: str | None,
) -> None:
    if count < 1:
        raise ValueError(f"--count must be positive, not {count}")
    require_not_the_transport(run, output)
    writer_for(output)
    transport = chosen_transport(run, trusted=trusted, condition=condition, only_maps=True)
    picture = output.suffix.lower() in IMAGE_SUFFIXES
    pixels = count * math.prod(transport.shape())
    if picture and shows_images(transport) and pixels > MAX_IMAGE_PIXELS:
        raise ValueError(f"a grid of {count:,} images is too large; write them to a .npy file")
    samples = transport.generate(count, seed, steps=steps)
    if picture:
        with replacing(output) as partial:
            if shows_images(transport):
                image_grid(transport, samples).save(partial)
            else:
                to_image(generated_figure(transport, samples)).save(partial)
    else:
        write_samples(output, samples.numpy(), transport.layouts[1].columns)
    print(f"Wrote {count:,} samples to {output}")

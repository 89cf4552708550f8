"""An image as a cloud of pixels; a folder as the bands of one image, or as one sample a file."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, notices

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")
MAX_IMAGE_PIXELS = 64_000_000  # An image is held whole, and this many pixels take gigabytes.
MAX_SAMPLE_NUMBERS = 65_536  # The largest dimension that a problem may have.


def read_image(path: Path) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Colours (height, width, 1 or 3) in [0, 1], the alpha channel if any, and the bit depth."""
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(path)
        with opened:
            if opened.width * opened.height > MAX_IMAGE_PIXELS:
                raise Image.DecompressionBombError
            image = ImageOps.exif_transpose(opened)
    except Image.DecompressionBombError:
        limit = f"{MAX_IMAGE_PIXELS:,} pixels"
        raise ValueError(f"{path} is over the limit of {limit}; shrink it") from None
    except (OSError, SyntaxError) as error:
        raise ValueError(f"cannot read {path} as an image: {error}") from None
    if image.mode.startswith(("I", "F")):
        white = 1 if image.mode == "F" else 65535
        return np.asarray(image, np.float32)[..., None] / white, None, 16
    alpha = np.asarray(image.convert("RGBA"))[..., 3] if image.has_transparency_data else None
    colours = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
    return np.atleast_3d(np.asarray(colours, np.float32)) / 255, alpha, 8


def write_image(
    path: Path, colours: np.ndarray, depth: int, alpha: np.ndarray | None = None
) -> None:
    if (bands := colours.shape[2]) not in (1, 3):
        raise ValueError(f"an image cannot hold {bands} bands; write a folder or a .npy file")
    lossless = path.suffix.lower() in (".png", ".tif", ".tiff")
    kind = np.uint16 if depth == 16 and lossless and colours.shape[2] == 1 else np.uint8
    pixels = (colours.clip(0, 1) * np.iinfo(kind).max).round().astype(kind)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    if alpha is not None and path.suffix.lower() not in (".jpg", ".jpeg"):
        image.putalpha(Image.fromarray(alpha))
    image.save(path, None, **({} if lossless else {"quality": 95}))


def image_files(folder: Path) -> list[Path]:
    """In natural order: band_2 comes before band_10."""
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = [file for file in visible if file.suffix.lower() in IMAGE_SUFFIXES]
    if not files:
        raise ValueError(f"the folder {folder} has no images ({', '.join(IMAGE_SUFFIXES)})")
    if skipped := len(visible) - len(files):
        notices.warning(f"{folder}: {skipped} entries are not images and are skipped")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda run: run[0].zfill(20), file.name))


def _require_same_size(file: Path, image: np.ndarray, first: Path, shape: tuple[int, ...]) -> None:
    if image.shape != shape:
        found = f"{file} has the shape {image.shape}, but {first.name} has {shape}"
        raise ValueError(f"{found}; the images of a folder must agree in size and colour")


class PixelReader(Reader):
    """One image, or a folder of its bands. Each pixel is a sample."""

    pixels = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.files = image_files(path) if path.is_dir() else [path]
        first, self.alpha, self.depth = read_image(self.files[0])
        bands = [first, *(read_image(file)[0] for file in self.files[1:])]
        for file, band in zip(self.files, bands, strict=True):
            _require_same_size(file, band, self.files[0], first.shape)
        self.image = np.concatenate(bands, 2)
        if options.crop:
            top, bottom, left, right = options.crop
            self.image = self.image[top:bottom, left:right]
        self.width = self.image.shape[2]
        self.shape, self.numeric = (self.width,), list(range(self.width))

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        pixels = self.image.reshape(-1, self.width)
        for start in range(0, len(pixels), self.chunk_rows):
            yield Rows(pixels[start : start + self.chunk_rows])


class ImageFolderReader(Reader):
    """Each file is a sample of shape (channels, height, width)."""

    value_range = (0.0, 1.0)

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.files = image_files(path)
        first, _, self.depth = read_image(self.files[0])
        if options.folder_as is None and self.depth == 16:
            raise ValueError(
                f"the 16-bit images in {path} could be samples or the bands of one scene; "
                "say which with --folder_as images or --folder_as bands"
            )
        if first.size > MAX_SAMPLE_NUMBERS:
            raise ValueError(
                f"an image in {path} has {first.size:,} numbers, over a sample's limit of "
                f"{MAX_SAMPLE_NUMBERS:,}; shrink them, or give --folder_as bands for one scene"
            )
        self._size, self.shape = first.shape, (first.shape[2], *first.shape[:2])
        self.width, self.numeric = first.size, list(range(first.size))

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, len(self.files), self.chunk_rows):
            images = []
            for file in self.files[start : start + self.chunk_rows]:
                images.append(read_image(file)[0])
                _require_same_size(file, images[-1], self.files[0], self._size)
            yield Rows(np.stack(images).transpose(0, 3, 1, 2))


def _scene(reader: Reader, chunks: Iterator[Rows]) -> np.ndarray:
    if not isinstance(reader, PixelReader):
        raise ValueError(f"{reader.path} is not one image, so the output cannot be one")
    return np.concatenate([rows.values for rows in chunks]).reshape(reader.image.shape)


class ImageWriter(Writer):
    def write(self, chunks: Iterator[Rows]) -> None:
        scene = _scene(self.reader, chunks)
        assert isinstance(self.reader, PixelReader)
        write_image(self.path, scene, self.reader.depth, self.reader.alpha)


class FolderWriter(Writer):
    """Images with the names that the input's had."""

    def write(self, chunks: Iterator[Rows]) -> None:
        reader = self.reader
        if not isinstance(reader, PixelReader | ImageFolderReader):
            raise ValueError("the output needs a suffix that names its format, such as .csv")
        if isinstance(reader, PixelReader):
            images = iter(np.split(_scene(reader, chunks), len(reader.files), 2))
        else:
            images = (image.transpose(1, 2, 0) for rows in chunks for image in rows.values)
        self.path.mkdir()
        for file, image in zip(reader.files, images, strict=True):
            write_image(self.path / file.name, image, reader.depth)

"""An image as a cloud of pixels; a folder as the bands of one image, or as one sample a file."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, notices
from lot.io.formats.pictures import read_picture, write_picture
from lot.io.formats.rasters import Raster, is_photographic, white_of
from lot.io.formats.smoothing import Smoothing
from lot.io.formats.tiff import TIFF_SUFFIXES, read_tiff, write_tiff

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES, ".bmp", ".webp")
MAX_SAMPLE_NUMBERS = 65_536  # The largest dimension that a problem may have.


def read_image(path: Path) -> list[Raster]:
    """Its pages, which agree in their bands."""
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    rasters = (is_tiff and read_tiff(path)) or read_picture(path)
    if len(bands := sorted({raster.colours.shape[-1] for raster in rasters})) > 1:
        found = f"{path} has pages of {bands[0]} and of {bands[1]} bands"
        raise ValueError(f"{found}; save each kind in a file of its own")
    return rasters


def write_image(path: Path, rasters: list[Raster], pixel_type: str | None) -> None:
    """The colours are in the units of a side that had that `pixel_type`."""
    if path.suffix.lower() in TIFF_SUFFIXES:
        write_tiff(path, rasters)
    else:
        write_picture(path, rasters, white_of(pixel_type or rasters[0].colours.dtype))


def image_files(folder: Path) -> list[Path]:
    """In natural order: band_2 comes before band_10."""
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = [file for file in visible if file.suffix.lower() in IMAGE_SUFFIXES]
    if not files:
        raise ValueError(f"the folder {folder} has no images ({', '.join(IMAGE_SUFFIXES)})")
    if skipped := len(visible) - len(files):
        notices.warning(f"{folder}: {skipped} entries are not images and are skipped")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda run: run[0].zfill(20), file.name))


def _shapes(rasters: list[Raster]) -> list[tuple[int, ...]]:
    return [raster.colours.shape for raster in rasters]


def _require_same_size(file: Path, image: list[Raster], first: Path, model: list[Raster]) -> None:
    if _shapes(image) != _shapes(model):
        ours, theirs = (", ".join(map(str, _shapes(one))) for one in (image, model))
        found = f"{file} has the shape {ours}, but {first.name} has {theirs}"
        raise ValueError(f"{found}; the images of a folder must agree in size and colour")


def _flat(parts: Sequence[np.ndarray], *last: int) -> np.ndarray:
    return np.concatenate([part.reshape(-1, *last) for part in parts])


def _describe(reader: Reader, rasters: list[Raster]) -> None:
    """Set the reader's `pixel_type` and, if the values lie from black to white, its range."""
    reader.pixel_type = np.result_type(*(raster.colours.dtype for raster in rasters)).name
    measured = (raster for raster in rasters if not is_photographic(raster.colours.dtype))
    shown = (raster.scaled()[raster.opacity > 0] for raster in measured)
    fractions = all(((values >= 0) & (values <= 1)).all() for values in shown)
    reader.value_range = (0.0, 1.0) if fractions else None


def _recoloured(
    image: list[Raster], scaled: np.ndarray, shown: np.ndarray, pixel_type: str | None
) -> list[Raster]:
    """From the (pixels, bands) of all pages, and which of those pixels were mapped."""
    ends = np.cumsum([raster.colours[..., 0].size for raster in image])[:-1]
    parts = zip(image, np.split(scaled, ends), np.split(shown, ends), strict=True)
    return [
        raster.recoloured(
            values.reshape(raster.colours.shape),
            some.reshape(raster.colours.shape[:-1]),
            pixel_type,
        )
        for raster, values, some in parts
    ]


class PixelReader(Reader):
    """One image, or a folder of its bands. Each pixel of each page is a sample."""

    pixels = True
    opacity: np.ndarray

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.files = image_files(path) if path.is_dir() else [path]
        self.images = [read_image(file) for file in self.files]
        for file, image in zip(self.files, self.images, strict=True):
            _require_same_size(file, image, self.files[0], self.images[0])
        if crop := options.crop:
            self.images = [[raster.cropped(*crop) for raster in image] for image in self.images]
        self.width = len(self.files) * self.images[0][0].colours.shape[-1]
        self.shape, self.numeric = (self.width,), list(range(self.width))
        self.opacity = np.min([_flat([one.opacity for one in image]) for image in self.images], 0)
        _describe(self, [raster for image in self.images for raster in image])

    def _scenes(self) -> list[np.ndarray]:
        """For each raster of a file, (..., height, width, the bands of all files)."""
        return [
            np.concatenate([raster.scaled(self.options.fitted) for raster in bands], -1)
            for bands in zip(*self.images, strict=True)
        ]

    @property
    def image(self) -> np.ndarray:
        """The first page, (height, width, bands), to look at."""
        scene = self._scenes()[0]
        return np.nan_to_num(scene[(0,) * (scene.ndim - 3)], posinf=0, neginf=0)

    @property
    def is_photo(self) -> bool:
        """Whether it is one picture in colour, and no measurement."""
        colours = self.images[0][0].colours
        alone = len(self.files) == len(self.images[0]) == 1 and colours.ndim == 3
        return alone and colours.shape[-1] == 3 and is_photographic(colours.dtype)

    def smoothed(self, chunks: Iterator[Rows]) -> Iterator[Rows]:
        """Its mapped pixels, with each page's change of colour smoothed along that page's edges."""
        parts = list(chunks)
        mapped, start = np.concatenate([rows.values for rows in parts]), 0
        if mapped.shape[1] != self.width:
            raise ValueError("--smooth needs a map that keeps the number of bands")
        for scene in self._scenes():
            for page in scene.reshape(-1, *scene.shape[-3:]):
                span = slice(start, start := start + page[..., 0].size)
                shown = self.opacity[span].reshape(page.shape[:2]) > 0
                result = mapped[span].reshape(page.shape)
                if shown.any():
                    result[shown] = Smoothing()(page, result, shown)[shown]
        ends = np.cumsum([len(rows) for rows in parts])[:-1]
        for rows, values in zip(parts, np.split(mapped, ends), strict=True):
            yield Rows(values, rows.others)

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        pixels = _flat(self._scenes(), self.width)
        for start in range(0, len(pixels), self.chunk_rows):
            yield Rows(pixels[start : start + self.chunk_rows])


class ImageFolderReader(Reader):
    """Each file is a sample of shape (channels, height, width), in which pages are channels too.

    A sample cannot lack a pixel, so one that cannot be seen is read as 0.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.files = image_files(path)
        self._first = read_image(self.files[0])
        colours = self._first[0].colours
        if options.folder_as is None and colours.itemsize > 1 and colours.shape[-1] == 1:
            raise ValueError(
                f"the {8 * colours.itemsize}-bit images in {path} could be samples or the bands of "
                "one scene; say which with --folder_as images or --folder_as bands"
            )
        if len({shape[-3:] for shape in _shapes(self._first)}) > 1:
            raise ValueError(f"the pages of {self.files[0]} differ in size, so it is no one sample")
        sample = self._sample(self._first)
        if sample.size > MAX_SAMPLE_NUMBERS:
            raise ValueError(
                f"an image in {path} has {sample.size:,} numbers, over a sample's limit of "
                f"{MAX_SAMPLE_NUMBERS:,}; shrink them, or give --folder_as bands for one scene"
            )
        self.shape, self.width, self.numeric = sample.shape, sample.size, list(range(sample.size))
        _describe(self, self._first)

    def _sample(self, image: list[Raster]) -> np.ndarray:
        fitted, size = self.options.fitted, image[0].colours.shape[-3:]
        pages = [np.where(one.opacity[..., None] > 0, one.scaled(fitted), 0) for one in image]
        return _flat(pages, *size).transpose(0, 3, 1, 2).reshape(-1, *size[:2])

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, len(self.files), self.chunk_rows):
            samples = []
            for file in self.files[start : start + self.chunk_rows]:
                _require_same_size(file, image := read_image(file), self.files[0], self._first)
                samples.append(self._sample(image))
            yield Rows(np.stack(samples))


class ImageWriter(Writer):
    """The bands of a folder become those of one image."""

    def write(self, chunks: Iterator[Rows]) -> None:
        images = self._images(chunks)
        rasters = images[0]
        if len(images) > 1:
            rasters = [_merged(bands) for bands in zip(*images, strict=True)]
        write_image(self.path, rasters, self.layout.pixel_type)

    def _images(self, chunks: Iterator[Rows]) -> list[list[Raster]]:
        """Each of the reader's files, with the new colours."""
        reader = self.reader
        if not isinstance(reader, PixelReader) or self.dropped:
            raise ValueError(f"the result of {reader.path} is not one image; write a .npy file")
        pixels = np.concatenate([rows.values for rows in chunks])
        bands = zip(reader.images, np.split(pixels, len(reader.files), 1), strict=True)
        shown, pixel_type = reader.opacity > 0, self.layout.pixel_type
        return [_recoloured(image, scaled, shown, pixel_type) for image, scaled in bands]


def _merged(bands: Sequence[Raster]) -> Raster:
    first, colours = bands[0], np.concatenate([band.colours for band in bands], -1)
    alphas = [band.alpha for band in bands if band.alpha is not None]
    tags = {key: value for key, value in first.tags.items() if key not in ("photometric", "imagej")}
    alpha, axes = np.min(alphas, 0) if alphas else None, "Q" * (colours.ndim - 3) + "YXS"
    return replace(first, colours=colours, alpha=alpha, axes=axes, tags=tags)


class FolderWriter(ImageWriter):
    """Images with the names that the input's had."""

    def write(self, chunks: Iterator[Rows]) -> None:
        reader = self.reader
        if not isinstance(reader, PixelReader | ImageFolderReader) or self.dropped:
            raise ValueError("the output needs a suffix that names its format, such as .csv")
        if isinstance(reader, PixelReader):
            images = iter(self._images(chunks))
        else:
            samples = (sample for rows in chunks for sample in rows.values)
            images = map(self._image, reader.files, samples)
        self.path.mkdir()
        for file, image in zip(reader.files, images, strict=True):
            write_image(self.path / file.name, image, self.layout.pixel_type)

    def _image(self, file: Path, sample: np.ndarray) -> list[Raster]:
        image = read_image(file)
        bands = image[0].colours.shape[-1]
        pixels = sample.reshape(-1, bands, *sample.shape[1:]).transpose(0, 2, 3, 1)
        shown = _flat([raster.opacity > 0 for raster in image])
        return _recoloured(image, pixels.reshape(-1, bands), shown, self.layout.pixel_type)

"""The sets of images: mnist, cifar10-gist, scenes-cnn and sift1m."""

import gzip
import io
from pathlib import Path

import numpy as np
import scipy.fft
from PIL import Image
from scipy.ndimage import gaussian_filter

from benchmarks.datasets.items import Items, Splits, labelled
from hch_core.arrays import Array, Arrays, Matrix, spans

_SCENE_QUERIES = 2000
_SCENE_MODEL = "tf_efficientnet_lite0.in1k"
_DESCRIPTORS = {"train": 1_000_000, "test": 1000}
_BLUR = 0, 2, 2
_SIDE, _BORDER, _GRID = 32, 8, 4  # of a GIST's image, in pixels, and of its cells


def read_mnist(folder: Path) -> Splits:
    splits, rng = {}, np.random.default_rng(0)
    for name, stem in (("train", "train"), ("test", "t10k")):
        pixels = gzip.decompress((folder / f"{stem}-images-idx3-ubyte.gz").read_bytes())[16:]
        digits = gzip.decompress((folder / f"{stem}-labels-idx1-ubyte.gz").read_bytes())[8:]
        splits[name] = Items([pixels[span] for span in spans(len(pixels), 28 * 28)], list(digits)).shuffled(
            rng
        )
    return splits


def as_pixels(splits: Splits) -> Arrays:
    joined = {name: np.frombuffer(b"".join(items.contents), np.uint8) for name, items in splits.items()}
    return labelled(splits, {name: pixels.reshape(-1, 28 * 28) for name, pixels in joined.items()})


def read_cifar10(folder: Path) -> Splits:
    return _photos(folder / "train", folder / "test")


def read_scenes(folder: Path) -> Splits:
    splits = _photos(folder / "datasets" / "seg_train", folder / "datasets" / "seg_test")
    return splits | {"test": splits["test"][:_SCENE_QUERIES]}


def _photos(*folders: Path) -> Splits:
    """Each has a folder of JPEG files for each class."""
    splits, rng = {}, np.random.default_rng(0)
    for name, folder in zip(("train", "test"), folders, strict=True):
        files = sorted(file for kind in folder.iterdir() for file in kind.glob("*.jpg"))
        splits[name] = Items([f.read_bytes() for f in files], [f.parent.name for f in files]).shuffled(rng)
    return splits


def _opened(photo: bytes, mode: str) -> Image.Image:
    return Image.open(io.BytesIO(photo)).convert(mode)


def as_gists(splits: Splits) -> Arrays:
    """Oliva and Torralba's descriptor: the energy of 32 Gabor filters in each of 16 cells."""
    vectors = {}
    for name, items in splits.items():
        images = np.stack([np.asarray(_opened(photo, "L"), np.float32) for photo in items.contents])
        vectors[name] = np.float16(np.vstack([_gists(images[span]) for span in spans(len(images), 100)]))
    return labelled(splits, vectors)


def _gists(images: Array) -> Matrix:
    images = np.log1p(images)
    images -= gaussian_filter(images, _BLUR)
    images /= 0.2 + np.sqrt(gaussian_filter(images**2, _BLUR))  # evens out the local contrast
    spectra = scipy.fft.fft2(np.pad(images, ((0, 0), (_BORDER,) * 2, (_BORDER,) * 2), "symmetric"))
    energy = np.abs(scipy.fft.ifft2(spectra[:, None] * _gabor_filters(), overwrite_x=True))
    inner = energy[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
    cells = inner.reshape(len(images), -1, _GRID, _SIDE // _GRID, _GRID, _SIDE // _GRID)
    return cells.mean(axis=(3, 5)).reshape(len(images), -1)


def _gabor_filters() -> Array:
    """Their spectra, at four scales and eight angles."""
    frequencies = np.fft.fftfreq(_SIDE + 2 * _BORDER)
    waves = frequencies[:, None] * 1j + frequencies
    peaks = 0.3 / 1.85 ** np.arange(4)[:, None, None, None]
    turns = np.angle(waves * np.exp(1j * np.pi / 8 * np.arange(8)[:, None, None]))
    filters = np.exp(-3.5 * (np.abs(waves) / peaks - 1) ** 2 - 2 * np.pi * turns**2)
    return np.float32(filters.reshape(-1, *waves.shape))


def as_cnn_features(splits: Splits) -> Arrays:
    import timm
    import torch

    model = timm.create_model(_SCENE_MODEL, pretrained=True, num_classes=0).eval()
    prepare, vectors = timm.data.create_transform(**timm.data.resolve_model_data_config(model)), {}
    for name, items in splits.items():
        batches = (items.contents[span] for span in spans(len(items.contents), 16))
        with torch.inference_mode():
            features = [
                model(torch.stack([prepare(_opened(photo, "RGB")) for photo in some])) for some in batches
            ]
        vectors[name] = np.float16(torch.cat(features).numpy())
    return labelled(splits, vectors)


def as_sift(splits: Splits) -> Arrays:
    """Of as many photos as it takes. Each query is from another photo."""
    import cv2

    sift, rng, arrays = cv2.SIFT_create(), np.random.default_rng(0), {}
    for name, wanted in _DESCRIPTORS.items():
        found, count = [], 0
        for photo in splits[name].contents:
            descriptors = sift.detectAndCompute(np.asarray(_opened(photo, "L")), None)[1]
            if descriptors is not None:
                found.append(rng.permutation(np.uint8(descriptors))[: 1 if name == "test" else None])
                if (count := count + len(found[-1])) >= wanted:
                    break
        arrays[name] = rng.permutation(np.vstack(found))[:wanted]
    return arrays

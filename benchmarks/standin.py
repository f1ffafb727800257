"""A synthetic stand-in for the Place set: its shape, 205 overlapping classes and a decaying spectrum."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from hch_core.arrays import Matrix, Vector, spans

ROWS, COLUMNS, CLASSES, QUERIES = 2_448_872, 128, 205, 4100
_SEPARATION = 1.07  # of the class centres, against the noise; set so that ITQ's mAP at 64 bits is about 0.16
_LEAST_OWN = 0.4  # a row lies between its class and another; one in six is nearer to the other
_DECAY = 0.35  # the spread along column j falls as (j + 1) to the minus this
_SPANNED, _BYTE_GAIN = 24, 12


def pieces(rows: int, columns: int, seed: int) -> Iterator[tuple[Matrix, Vector]]:
    """Rows and labels; every seed draws from the same classes."""
    classes, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    centres = _SEPARATION * classes.standard_normal((CLASSES, columns), np.float32)
    shares = classes.uniform(1, 3, CLASSES)
    spectrum = np.arange(1, columns + 1, dtype=np.float32) ** -_DECAY
    for span in spans(rows, (1 << 23) // columns):
        labels = rng.choice(CLASSES, span.stop - span.start, p=shares / shares.sum())
        own = rng.uniform(_LEAST_OWN, 1, (len(labels), 1)).astype(np.float32)
        means = own * centres[labels] + (1 - own) * centres[rng.integers(0, CLASSES, len(labels))]
        yield (means + rng.standard_normal(means.shape, np.float32)) * spectrum, labels


def as_folder(parent: Path, rows: int = ROWS, columns: int = COLUMNS) -> Path:
    """A folder with the rows, 4,100 queries, and the labels of each; written once."""
    folder = parent / f"standin-{rows}x{columns}"
    if not (folder / "test_labels.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for seed, (split, count) in enumerate((("train", rows), ("test", QUERIES))):
            labels = []
            with (folder / f"{split}.npy").open("wb") as file:
                header = {"descr": "<f4", "fortran_order": False, "shape": (count, columns)}
                np.lib.format.write_array_header_1_0(file, header)
                for vectors, classes in pieces(count, columns, seed):
                    file.write(vectors)
                    labels.append(classes)
            np.save(folder / f"{split}_labels.npy", np.concatenate(labels))
    return folder


def as_matlab(parent: Path, rows: int = ROWS) -> Path:
    """The real file's variables, `pca_feats` and `labels`, in MATLAB's v7.3 container, sorted by class."""
    path = parent / f"standin-{rows}.mat"
    if not path.exists():
        folder, partial = as_folder(parent, rows), path.with_suffix(".partial")
        labels = np.load(folder / "train_labels.npy")
        order = np.argsort(labels, kind="stable")
        with h5py.File(partial, "w", userblock_size=512) as file:  # MATLAB stores its matrices transposed
            file["pca_feats"], file["labels"] = (
                np.load(folder / "train.npy")[order].T,
                labels[None, order] * 1.0,
            )
            file["pca_feats"].attrs["MATLAB_class"] = np.bytes_("single")
            file["labels"].attrs["MATLAB_class"] = np.bytes_("double")
        with partial.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file, synthetic".ljust(124) + b"\x00\x02IM")
        partial.rename(path)
    return path


def as_bytes(parent: Path, rows: int, seed: int = 0) -> Path:
    """An .npy file of 128 bytes a row. As with real descriptors, the rows span far fewer dimensions."""
    path = parent / f"bytes-{rows}-{seed}.npy"
    if not path.exists():
        basis = _BYTE_GAIN * np.random.default_rng(0).standard_normal((_SPANNED, COLUMNS), np.float32)
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            header = {"descr": "|u1", "fortran_order": False, "shape": (rows, COLUMNS)}
            np.lib.format.write_array_header_1_0(file, header)
            for vectors, _ in pieces(rows, _SPANNED, seed):
                for span in spans(len(vectors), 2048):
                    file.write((vectors[span] @ basis + 128).clip(0, 255).astype(np.uint8))
        partial.rename(path)
    return path

"""Build a real set from its public source, as NAME.npz."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from benchmarks.datasets.catalog import RECIPES, Origin
from benchmarks.datasets.items import Splits, digest_of
from hch_storage.objects.location import Location


def downloaded(origin: Origin, folder: Path) -> Path:
    if "://" not in origin.place:
        return Path(origin.place)
    if subprocess.run(["git", "clone", "--quiet", "--depth=1", origin.place, folder]).returncode:
        sys.exit(f"{origin.place}: cannot be cloned. Download it another way, and give it with --from.")
    return folder


def unpacked(given: Path, folder: Path) -> Path:
    """An archive of a repository holds one folder."""
    if given.is_dir():
        return given
    shutil.unpack_archive(given, folder, **{} if zipfile.is_zipfile(given) else {"filter": "data"})
    return inside[0] if len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir() else folder


def checked_items(origin: Origin, given: Path | None) -> Splits:
    remedy = f"Give --from a whole copy of {origin.place}, as a folder, a .zip or a .tar.gz."
    with tempfile.TemporaryDirectory() as scratch:
        try:
            splits = origin.read(
                unpacked(given, Path(scratch)) if given else downloaded(origin, Path(scratch))
            )
        except (OSError, EOFError, ValueError) as error:
            sys.exit(f"{given or origin.place}: cannot be read ({error}). {remedy}")
    if (found := digest_of(splits)) != origin.digest:
        sys.exit(
            f"{given or origin.place}: its items have the digest {found}, and not {origin.digest}. {remedy}"
        )
    return splits


def main(name: str, given: Path | None, out: Path) -> None:
    recipe, origin = RECIPES[name], RECIPES[name].origin
    print(f"{name} is made from {origin.credit}. Licence: {origin.licence}.", flush=True)
    try:
        arrays = recipe.embed(checked_items(origin, given))
    except ModuleNotFoundError as error:
        sys.exit(
            f'{name} needs {error.name}. Install it with: pip install ".[sets]", and for scenes-cnn timm'
        )
    if arrays["train"].shape != recipe.shape:
        sys.exit(f"{name}: came to {arrays['train'].shape}, not {recipe.shape}. Use the pinned versions.")
    with Location.of(target := out / f"{name}.npz").writer() as file:
        np.savez(file, **arrays)
    print(f"Wrote {recipe.shape[0]:,} x {recipe.shape[1]:,} and {len(arrays['test']):,} queries to {target}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument(
        "--from", dest="given", type=Path, help="your own download of the source: a folder or archive"
    )
    parser.add_argument("--out", type=Path, default=Path("data"), help="a folder; by default data")
    main(**vars(parser.parse_args()))

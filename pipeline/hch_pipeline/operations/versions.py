"""Listing the versions that a run keeps."""

from contextlib import suppress
from typing import Any

from hch_core.errors import DamageError
from hch_storage.folder.finding import find_reader, kept_versions, open_reader, open_version, root_of
from hch_storage.folder.manifest import Manifest
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


def version_facts(run: Location) -> list[dict[str, Any]]:
    """What `hch versions --json` prints, oldest first. The scores are those of each one's training."""
    with storage_faults(run):
        root = root_of(run)
        manifests = kept_versions(root) or [open_reader(root, trained=False).manifest]
        last_versions = {each.training: each.version for each in manifests}
        scores = {name: _scores(root, version) for name, version in last_versions.items()}
        with suppress(DamageError):  # the listing is most needed when the latest is damaged
            find_reader(root)  # which warns of a `latest` that was edited
    return [_facts(manifest, scores[manifest.training]) for manifest in manifests]


def _scores(root: Location, version: int) -> Any:
    with suppress(DamageError):
        reader = open_version(root, version)
        return reader.scores if reader.trained else None
    return None


def _facts(manifest: Manifest, scores: dict[str, Any] | None) -> dict[str, Any]:
    return {
        "version": manifest.version,
        "time": manifest.time,
        "operation": manifest.step.operation,
        "restores": manifest.step.restores or None,
        "rows": manifest.rows,
        "training": manifest.training or None,
        "scores": scores,
    }

"""What the files of a run are called."""

import re
import time
import uuid

# At the top of the folder.
VERSIONS = "versions"
FRAGMENTS = "fragments"
DELETIONS = "deletions"
EDITS = "edits"
UPDATES = "updates"
SOURCES = "sources"
PENDING_SYNC = "sync.json"  # there while a large sync has stored rows that are not yet published
JOINS = "joins"  # there while a large `dedup` or `--self` is unfinished
LATEST = "latest"
UNSETTLED = ".unsettled"  # there while `latest` and the copies may lag, or large leftovers lie about

# In the folder of a training.
TRAINING_NAME = re.compile(r"(\d{4,})-(\d{8}T\d{6}Z)")
RECORD = "run.json"  # at the top too, where it only gives the format
RECORDS = "records"
MODEL = "model.npz"
TRUTH = "truth.zarr"
CODES = "codes"
FINE = "fine"
FINE_MODEL = "fine-model.bin"
INDEX = "index"
SCRATCH = "scratch"
ASIDE = "aside"  # a run of its own, for changes that named a training which is not the latest
CODES_COPY = "codes.zarr"

# In a run of format 3 or older.
OLDER_DATA = "data.zarr"
OLDER_ADDED = "added"
OLDER_REMOVED = "removed.zarr"
OLDER_HISTORY = "history"
OLDER_STAGED = ".next"

PART_NAME = re.compile(r"(\d+)-[0-9a-f]{6}")


def part_name(version: int) -> str:
    """For a file or folder that is made for this version."""
    return f"{version}-{uuid.uuid4().hex[:6]}"


def training_name(number: int, seconds: float | None = None) -> str:
    """For one that began so many seconds after the epoch; by default now."""
    return f"{number:04}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(seconds))}"

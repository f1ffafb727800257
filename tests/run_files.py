"""Where the latest version of a run has its files."""

from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location


def reader_of(run):
    return open_reader(Location.of(run).absolute(), trained=False)


def data_of(run):
    """The Zarr group of its first fragment."""
    return reader_of(run).fragments[0].path.local


def training_of(run):
    return reader_of(run).training.path.local


def index_of(run):
    """The first part."""
    return reader_of(run).index.first_part.path.local


def all_files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def holds(folder, data):
    """Whether any file has these bytes."""
    return any(data in content for content in all_files(folder).values())

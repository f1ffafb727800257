"""Writing the report of a folder again, whether it holds a run or an experiment."""

from hch_core.errors import InputError
from hch_pipeline.experiments.folder import Manifest
from hch_pipeline.reports.publishing import PAGE, publish_experiment, publish_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


def write_report(folder: Location, out: Location | None) -> Location:
    """Returns the page, which is `out` or else in `folder`."""
    if out and not out.name.endswith(".html"):
        raise InputError(f"{out}: is no name for a web page. Give --out a file that ends in .html.")
    with storage_faults(folder):
        if (manifest := Manifest.read(folder)) is None:
            reader = open_reader(folder)
            page = out or reader.folder / PAGE
            publish_run(reader, page)
            return page
        if manifest.results is None:
            raise InputError(
                f"{folder}: the {manifest.kind} is unfinished. "
                "Wait for it, or run the command that began it again to resume."
            )
        publish_experiment(manifest.kind, manifest.results, folder, out)
        return out or folder / PAGE

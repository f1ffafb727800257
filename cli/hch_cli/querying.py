"""Commands that use a trained model: encode and export."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hch_cli.options import READING, Ids, RunArgument, SourceArgument, with_options
from hch_cli.terminal import tell
from hch_pipeline.options import pop_options
from hch_storage.sources.read_options import ReadOptions

if TYPE_CHECKING:
    from hch_storage.objects.location import Location
    from hch_storage.outputs.exports import Export

CodesOut = Annotated[
    str, typer.Option("--out", metavar="FILE", help="The file to write; its ending names the format.")
]
BitOrder = Annotated[Literal["little", "big"], typer.Option(help="`big` is as numpy.packbits has it.")]
_FORMAT = typer.Option("--format", help="The format, whatever the file's ending.")


@with_options(*READING)
def encode(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A run, or a saved model.")],
    source: SourceArgument,
    out: CodesOut,
    form: Annotated[Literal["npy", "npz", "parquet", "faiss", "postgres"] | None, _FORMAT] = None,
    bit_order: BitOrder = "little",
    ids: Ids = None,
    **options: Any,
) -> None:
    """Turn new rows into codes."""
    from hch_pipeline.operations.encode import encode_file

    _tell_written(*encode_file(run, source, out, form, bit_order, pop_options(ReadOptions, options), ids))


def export(
    run: RunArgument,
    out: CodesOut,
    form: Annotated[
        Literal["npy", "npz", "parquet", "faiss", "postgres", "model", "onnx"] | None, _FORMAT
    ] = None,
    bit_order: BitOrder = "little",
) -> None:
    """Write a run's own codes, in source order, or its encoder."""
    from hch_pipeline.operations.encode import Written, export_run

    if isinstance(written := export_run(run, out, form, bit_order), Written):
        _tell_written(*written)
    else:
        tell(f"Wrote the model to {written}")


def _tell_written(codes: "Export", target: "Location", ids: "Location | None") -> None:
    tell(
        f"Wrote {len(codes.ids):,} codes of {codes.bits} bits to {target}"
        + (f", and their ids to {ids}" if ids else "")
    )

"""Writing codes to a file: those of new rows, or a run's own, or its model."""

from typing import NamedTuple

import numpy as np

from hch_core.errors import InputError
from hch_core.model.hamming import HammingModel
from hch_pipeline.inputs.remembered import NOTHING, Remembered
from hch_pipeline.inputs.streaming import Stream
from hch_storage.folder.finding import finished_run, open_reader
from hch_storage.folder.model_file import load_model, save_model
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import WRITERS, Export, export_format, files_of, write_codes
from hch_storage.outputs.onnx_encoder import onnx_encoder
from hch_storage.outputs.targets import check_no_input, output_file
from hch_storage.run import Run
from hch_storage.sources.read_options import ReadOptions


class Written(NamedTuple):
    codes: Export
    target: Location
    ids: Location | None  # where the ids went, if not into the target


def encode_file(
    run: str,
    source: str,
    out: str,
    form: str | None,
    bit_order: str,
    reading: ReadOptions,
    ids: str | None = None,
) -> Written:
    """`run` is a run's folder, or a saved model."""
    with storage_faults(location := Location(run)):
        if location.exists() and not location.is_folder():
            model, remembered = load_model(location), NOTHING
        else:
            reader = open_reader(location)
            model, remembered = reader.model, Remembered.of(reader)
        target = output_file(out)
        form = export_format(target, form, bit_order, location, model)
        if form == "onnx":
            raise InputError(f"{target}: an ONNX file holds the encoder, not codes. `hch export` writes it.")
        stream = Stream.open(
            source, reading, model.columns, model.column_names, ids=ids, remembered=remembered
        )
        check_no_input(files_of(target, form), [*stream.files, *([] if location.is_folder() else [location])])
        codes = np.concatenate([model.encode(piece) for piece in stream])
        export = Export(codes, stream.ids(), model.bits, bit_order)
        return Written(export, target, write_codes(export, target, form))


def export_run(run: str, out: str, form: str | None, bit_order: str) -> Written | Location:
    """For a model, the result is just its file."""
    with finished_run(run) as reader:
        target, opened = output_file(out), Run(reader)
        form = export_format(target, form, bit_order, reader.folder, model := opened.model)
        if form in WRITERS:
            export = Export(opened.codes, opened.ids, model.bits, bit_order)
            return Written(export, target, write_codes(export, target, form))
        if form == "model":
            save_model(model, target)
        else:
            assert isinstance(model, HammingModel)
            target.write(onnx_encoder(model, bit_order))
        return target

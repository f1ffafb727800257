from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest

from hch_core import HCH, InputError
from hch_pipeline import train
from hch_pipeline.operations.encode import encode_file, export_run
from hch_storage import load_model
from hch_storage.outputs.onnx_encoder import onnx_encoder
from hch_storage.sources.read_options import AUTOMATIC

onnxruntime.disable_telemetry_events()

ROUNDING = 1e-4
KINDS = {
    "refined": {"refine_steps": 30},
    "smoothed": {"refine_steps": 0, "n_bits": 20},
    "smoothed, euclidean": {"refine_steps": 0, "metric": "euclidean"},
    "refined without anchors": {"refine_steps": 30, "smoothing": 0},
    "three anchors": {"refine_steps": 30, "anchors": 3},
    "neighbors": {"preset": "neighbors", "n_bits": 100},
    "paper": {"preset": "paper", "n_bits": 1},
}


def session(encoder):
    return onnxruntime.InferenceSession(encoder, providers=["CPUExecutionProvider"])


def assert_encodes_as(model, vectors):
    """A bit may differ only if moving its threshold by a rounding error would change HCH's."""
    onnx.checker.check_model(encoder := onnx_encoder(model, "little"), full_check=True)
    codes, bits = session(encoder).run(None, {"vectors": vectors})
    np.testing.assert_array_equal(codes, np.packbits(bits, axis=1, bitorder="little"))
    low, high = (
        replace(model, thresholds=model.thresholds + shift).encode(vectors) for shift in (-ROUNDING, ROUNDING)
    )
    assert not ((codes ^ model.encode(vectors)) & ~(low ^ high)).any()
    assert np.unpackbits(low ^ high).mean() < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_onnxruntime_gives_the_same_codes(digits, kind):
    model = HCH(iterations=1, **KINDS[kind]).fit(digits["train"][:600]).model_
    assert_encodes_as(model, np.vstack([digits["test"], np.zeros((1, 64), np.float32)]))


@pytest.mark.parametrize(("scale", "offset", "metric"), [(1, 1e9, "euclidean"), (1e200, 0, "cosine")])
def test_rows_that_need_float64_are_taken_as_float64(digits, scale, offset, metric):
    rows = np.float64(digits["train"]) * scale + offset
    assert_encodes_as(HCH(preset="neighbors", metric=metric).fit(rows).model_, rows)


@pytest.fixture(scope="module")
def run(digits, tmp_path_factory):
    return train(digits["train"], tmp_path_factory.mktemp("onnx") / "run", preset="neighbors", bits=12).path


def test_the_exported_file_packs_in_either_order_and_takes_any_number_of_rows(run, digits, tmp_path):
    export_run(run, str(file := tmp_path / "encoder.onnx"), None, "big")
    for rows in (digits["test"][:0], digits["test"][:1], digits["test"][:7]):
        bits = np.unpackbits(load_model(f"{run}/model.npz").encode(rows), axis=1, bitorder="little")
        np.testing.assert_array_equal(
            session(file).run(["codes"], {"vectors": rows})[0], np.packbits(bits, axis=1)
        )


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_encoder_fails_on_a_vector_that_is_not_finite(run, digits, value):
    rows = digits["test"].copy()
    rows[5, 9] = value
    with pytest.raises(Exception, match="vectors_must_be_finite"):
        session(onnx_encoder(load_model(f"{run}/model.npz"), "little")).run(None, {"vectors": rows})


def test_compact_and_encode_refuse_the_format(run, digits, tmp_path):
    out, compact = (
        str(tmp_path / "out.onnx"),
        train(digits["test"], tmp_path / "run", preset="compact", bits=8),
    )
    with pytest.raises(InputError, match="--preset neighbors"):
        export_run(compact.path, out, None, "little")
    with pytest.raises(InputError, match="hch export"):
        encode_file(run, "digits", out, None, "little", AUTOMATIC)

"""A Hamming model's encoder as an ONNX graph, step for step as `HammingModel.codes_of` computes it."""

import json
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_core.method.normalizing import FAR, Normalizer
from hch_core.method.smoothing import NEAR_ANCHORS, OWN_SHARE, SHARPNESS
from hch_core.model.hamming import HammingModel

_OPSET, _IR_VERSION = 13, 7  # of 2020, so that old runtimes read it
_BOOL, _UINT8, _INT32, _FLOAT, _DOUBLE = 9, 2, 6, 1, 11  # ONNX's numbers for the types


class _Graph:
    """Calling it adds an operator, and gives the name of its output. Arrays become constants."""

    def __init__(self, onnx: Any) -> None:
        self._onnx, self.nodes, self.constants = onnx, list[Any](), list[Any]()

    def __call__(self, operator: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        return self.several(operator, [name or f"{operator}_{len(self.nodes)}"], *inputs, **attributes)[0]

    def several(self, operator: str, outputs: list[str], *inputs: Any, **attributes: Any) -> list[str]:
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        self.nodes.append(self._onnx.helper.make_node(operator, names, outputs, outputs[0], **attributes))
        return outputs

    def _constant(self, value: Any) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(self._onnx.numpy_helper.from_array(np.asarray(value), name))
        return name


def onnx_encoder(model: HammingModel, bit_order: str) -> bytes:
    """From `vectors` (n, columns) to `codes`, uint8 (n, bytes), and the same `bits`, bool (n, bits)."""
    try:
        import onnx
    except ImportError:
        raise InputError("An ONNX file needs onnx. Install the `onnx` extra, or the package onnx.") from None

    node, tensor = _Graph(onnx), onnx.helper.make_tensor_value_info
    projections = _projections(node, model, _normalized(node, model.normalizer))
    bits = node("Greater", projections, _if_finite(node, model.thresholds.astype(np.float32)), name="bits")
    _packed(node, bits, model.bits, bit_order)
    inputs = [tensor("vectors", _DOUBLE if model.normalizer.precise else _FLOAT, ["n", model.columns])]
    outputs = [tensor("codes", _UINT8, ["n", -(-model.bits // 8)]), tensor("bits", _BOOL, ["n", model.bits])]
    encoder = onnx.helper.make_model(
        onnx.helper.make_graph(node.nodes, "hch", inputs, outputs, node.constants),
        producer_name="hch",
        ir_version=_IR_VERSION,
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
    )
    onnx.helper.set_model_props(encoder, {"bit_order": bit_order, "columns": json.dumps(model.column_names)})
    return encoder.SerializeToString()


def _if_finite(node: _Graph, value: Any) -> str:
    """`value`, through an index that is out of range if the input is not finite: ONNX cannot raise."""
    invalid = node(
        "Cast", node("IsNaN", node("Cast", node("Sub", "vectors", "vectors"), to=_FLOAT)), to=_INT32
    )
    index = node("Max", node("ReduceMax", invalid, keepdims=0), np.int32(0))
    return node("Gather", value[None], index, name="vectors_must_be_finite")


def _normalized(node: _Graph, normalizer: Normalizer) -> str:
    rows = node("Cast", "vectors", to=_DOUBLE)
    if normalizer.metric.unit_length:  # the peak keeps the squares within range
        peaks = node("ReduceMax", node("Abs", rows), axes=[1])
        rows = _unit(node, node("Div", rows, node("Max", peaks, np.float64(1e-300))), np.float64)
    rows = node("Mul", node("Sub", rows, normalizer.centre), np.float64(1 / normalizer.radius))
    return node("Clip", node("Cast", rows, to=_FLOAT), np.float32(-FAR), np.float32(FAR))


def _unit(node: _Graph, rows: str, real: Any = np.float32) -> str:
    lengths = node("Sqrt", node("ReduceSumSquare", rows, axes=[1]))
    return node("Div", rows, node("Max", lengths, np.finfo(real).tiny))


def _projections(node: _Graph, model: HammingModel, rows: str) -> str:
    if model.axes is not None:
        rows = node("MatMul", rows, model.axes.astype(np.float32))
        rows = _unit(node, rows) if model.normalizer.metric.unit_length else rows
    features = rows
    if smoother := model.smoother:
        smoothed = _unit(node, _anchored(node, rows, smoother.anchors, smoother.table))
        features = node("Add", smoothed, node("Mul", rows, np.float32(OWN_SHARE)))
    projections = node("MatMul", features, model.projection.astype(np.float32))
    if term := model.anchor_term:
        return node("Add", projections, _anchored(node, rows, term.anchors, term.anchor_projection))
    return projections


def _anchored(node: _Graph, rows: str, anchors: Any, table: Any) -> str:
    """z(x) `table`. A row's own length adds the same to all its distances, and so is left out."""
    centre, count = np.median(anchors, axis=0), min(NEAR_ANCHORS + 1, len(anchors))
    centred, near = (anchors - centre).astype(np.float32), max(count - 1, 1)
    products = node("MatMul", node("Sub", rows, centre.astype(np.float32)), -2 * centred.T)
    scores = node("Add", products, np.square(centred).sum(axis=1))
    distances, ids = node.several("TopK", ["distances", "anchors"], scores, [count], largest=0)

    def columns(matrix: str, start: int, stop: int) -> str:
        return node("Slice", matrix, [start], [stop], [1])

    excess = node("Sub", distances, columns(distances, 0, 1))
    widths = node("Add", columns(excess, count - 1, count), np.float32(1e-12))
    logits = node("Div", node("Mul", columns(excess, 0, near), np.float32(-SHARPNESS)), widths)
    weights = node("Unsqueeze", node("Softmax", logits, axis=1), [2])
    chosen = node("Gather", table.astype(np.float32), columns(ids, 0, near))
    return node("ReduceSum", node("Mul", weights, chosen), [1], keepdims=0)


def _packed(node: _Graph, bits: str, count: int, bit_order: str) -> str:
    values = (2 ** np.arange(8, dtype=np.float32))[:: 1 if bit_order == "little" else -1]
    padded = node("Pad", node("Cast", bits, to=_FLOAT), [0, 0, 0, -count % 8])
    by_byte = node("Reshape", padded, [-1, -(-count // 8), 8])
    return node(
        "Cast", node("ReduceSum", node("Mul", by_byte, values), [2], keepdims=0), to=_UINT8, name="codes"
    )

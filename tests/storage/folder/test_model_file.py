import numpy as np
import pytest

from hch_core import HCH, InputError
from hch_core.settings import PRESETS
from hch_storage import load_model, save_model


@pytest.mark.parametrize("preset", PRESETS)
def test_a_saved_estimator_encodes_as_before(digits, tmp_path, preset):
    fitted = HCH(20, preset).fit(digits["train"])
    save_model(fitted, tmp_path / "model.npz")
    model = load_model(tmp_path / "model.npz")
    assert (model.bits, model.columns) == (20, 64)
    np.testing.assert_array_equal(model.encode(digits["test"]), fitted.transform(digits["test"]))


def test_an_estimator_saves_the_file_that_a_run_holds(digits, digits_run, tmp_path):
    save_model(HCH().fit(digits["train"]), tmp_path / "model.npz")
    assert (tmp_path / "model.npz").read_bytes() == (digits_run / "model.npz").read_bytes()


def test_no_flipped_bit_changes_a_model_silently(tmp_path):
    rows, path = np.random.default_rng(0).standard_normal((30, 3)), tmp_path / "model.npz"
    fitted = HCH(4).fit(rows)
    save_model(fitted, path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(load_model(path).encode(rows), fitted.transform(rows))
        except InputError as error:
            assert "model.npz" in str(error)
            refused += 1
    assert refused > len(whole) / 6


def test_other_files_and_newer_versions_are_refused(digits_run, tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    np.savez(tmp_path / "newer.npz", **dict(np.load(digits_run / "model.npz")) | {"version": 99})
    with pytest.raises(InputError, match="not an HCH model"):
        load_model(tmp_path / "other.npz")
    with pytest.raises(InputError, match="format version 99"):
        load_model(tmp_path / "newer.npz")
    with pytest.raises(InputError, match="Fit the estimator"):
        save_model(HCH(), tmp_path / "none.npz")


def test_an_unknown_array_is_refused_and_not_passed_over(digits_run, tmp_path, monkeypatch):
    model = load_model(digits_run / "model.npz")
    with monkeypatch.context() as patch:
        later = model.arrays() | {"gains": np.ones(3)}
        patch.setattr(type(model), "arrays", lambda self: later)
        save_model(model, tmp_path / "later.npz")
    with pytest.raises(InputError, match=r"later.npz: holds the array 'gains'.*Upgrade"):
        load_model(tmp_path / "later.npz")

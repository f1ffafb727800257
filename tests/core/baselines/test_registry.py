import inspect
from dataclasses import replace

import numpy as np
import pytest

from hch_core.baselines import BASELINES, Baseline
from hch_core.baselines.labels import memberships
from hch_core.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_method = pytest.mark.parametrize("name", BASELINES)


def fit(name, rows, bits, labels, seed=0):
    return BASELINES[name].fit(rows, bits, np.random.default_rng(seed), labels)


def received(supervised, rows, labels, rng):
    """The arguments with which a method limited to 10 rows is trained."""
    return Baseline("Spy", lambda *arguments: arguments, 10, supervised).fit(rows, 8, rng, labels)


@every_method
@pytest.mark.parametrize("bits", [1, 7, 67])
@pytest.mark.slow
def test_any_length_gives_varying_bits_and_zero_padding(name, bits, digits):
    rows, labels = digits[0][:120, 16:40], digits[1][:120]
    hasher = fit(name, rows, bits, labels)
    for codes in hasher.encode_queries(rows), hasher.encode(rows):
        assert (codes.dtype, codes.shape) == (np.uint8, (120, -(-bits // 8)))
        unpacked = np.unpackbits(codes, axis=1, bitorder="little")
        assert np.ptp(unpacked[:, :bits], axis=0).all()
        assert not unpacked[:, bits:].any()


@every_method
def test_the_seed_alone_decides_the_codes(name, digits):
    rows, labels = digits
    first, second = (fit(name, rows, 4, labels).encode(rows) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@every_method
def test_codes_do_not_depend_on_the_batches(name, digits):
    rows, labels = digits
    hasher = fit(name, rows[:200], 4, labels[:200])
    pieces = [hasher.encode(piece) for piece in np.split(rows, [0, 1, 250])]
    np.testing.assert_array_equal(np.concatenate(pieces), hasher.encode(rows))


@every_method
def test_moving_the_origin_changes_next_to_no_bits(name, rng):
    # One cloud: on separate clusters, AGH's leading eigenvectors share an eigenvalue, and so are arbitrary.
    rows = rng.standard_normal((400, 4), np.float32) * np.float32([0.8, 0.4, 0.2, 0.1])
    labels = (rows[:, 0] > 0) + 2 * (rows[:, 1] > 0)
    plain, moved = (fit(name, given, 2, labels).encode_queries(given) for given in (rows, rows + 0.5))
    assert np.mean(plain == moved) > 0.97


@every_method
@pytest.mark.parametrize(("distinct", "copies"), [(1, 30), (2, 1), (3, 40)])
def test_duplicates_share_a_code_and_distinct_rows_do_not(name, distinct, copies, digits):
    labels = np.tile(np.arange(distinct), copies)
    rows = digits[0][labels]
    codes = fit(name, rows, 16, labels).encode_queries(rows)
    assert len(np.unique(codes, axis=0)) == distinct


@every_method
def test_only_mdsh_has_a_ranking_of_its_own(name, digits):
    hasher = fit(name, digits[0], 2, digits[1])
    assert hasher.ranked_by == ("affinity" if name == "mdsh" else "hamming")


@every_method
def test_only_fasth_and_alech_have_a_parameter_for_labels(name):
    takes_labels = list(inspect.signature(BASELINES[name].learn).parameters) != ["rows", "bits", "rng"]
    assert takes_labels == BASELINES[name].supervised == (name in {"fasth", "alech"})


def test_labels_do_not_reach_an_unsupervised_method(digits, rng):
    assert received(False, *digits, rng)[1:] == (8, rng)


def test_a_sample_keeps_rows_with_their_labels(rng):
    labels = np.eye(100, dtype=bool)
    rows, _, _, classes = received(True, np.arange(100.0)[:, None], labels, rng)
    assert len(np.unique(rows)) == 10
    np.testing.assert_array_equal(rows[:, 0], classes.argmax(axis=1))


@pytest.mark.parametrize("labels", [["b", "a", "b"], [2.5, -1.0, 2.5], [None, "a", None]])
def test_labels_may_have_any_type(labels):
    assert memberships(np.array(labels)).tolist() == [[True, False], [False, True], [True, False]]


@pytest.mark.parametrize("name", ["fasth", "alech"])
def test_rows_may_have_several_labels_or_none(name, digits):
    rows, digit = digits
    labels = np.column_stack([digit < 4, (digit > 2) & (digit < 7), digit == 8])
    codes = fit(name, rows, 8, labels).encode_queries(rows)
    distances, related = np.bitwise_count(codes ^ codes.T), labels @ labels.T
    assert distances[related].mean() < distances[~related].mean() / 2


@pytest.mark.parametrize(
    ("count", "bits", "labels", "message"),
    [
        (9, 0, range(9), "0 bits"),
        (1, 8, [0], r"shape \(1, 64\)"),
        (9, 8, None, "0 labels for 9 rows"),
        (9, 8, range(5), "5 labels for 9 rows"),
    ],
)
def test_bad_input_is_named(count, bits, labels, message, digits, rng):
    with pytest.raises(InputError, match=f"Mine.*{message}"):
        replace(BASELINES["alech"], title="Mine").fit(digits[0][:count], bits, rng, labels)

"""The examples in the docstrings of the public names."""

import doctest
import inspect

import pytest

import hch
from hch.langchain import HCHVectorStore
from hch_storage.run import Run

PUBLIC = [getattr(hch, name) for name in hch.__all__ if name != "InputError"]


@pytest.mark.parametrize(
    "public",
    [*PUBLIC, HCHVectorStore, Run.search, Run.search_radius],
    ids=lambda each: each.__qualname__,
)
@pytest.mark.slow
def test_a_public_name_has_an_example_that_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(inspect.getmodule(public)))
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    )
    assert tried
    assert not failed
    assert "Args:" in public.__doc__

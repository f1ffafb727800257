import pytest

from hch_storage.objects.location import Location, redact


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:secret@bucket/a", "s3://bucket/a"),
        ("s3://key:se/cr+et@bucket/a", "s3://bucket/a"),
        ("s3://key:12/cret@bucket/a", "s3://bucket/a"),
        ("https://token@host/a", "https://host/a"),
        ("https://user:p@ss@host:8080/a?sig=secret&x=1", "https://host:8080/a"),
        ("https://host:8080/a@2x.npy", "https://host:8080/a@2x.npy"),
        ("s3://bucket/emb_?.npy", "s3://bucket/emb_?.npy"),
        ("runs/me@work", "runs/me@work"),
    ],
)
def test_credentials_are_never_shown(url, shown):
    assert str(Location(url)) == shown
    assert repr(Location(url)) == f"Location({shown!r})"
    assert redact(f"cannot read '{url}' now") == f"cannot read '{shown}' now"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(RuntimeError), Location(str(tmp_path / "file")).writer() as file:
        file.write(b"new")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_brackets_in_a_path_are_no_pattern(tmp_path):
    for name in ("run[1]", "run1"):
        (Location(str(tmp_path / name)) / "file").write(b"x")
    Location(str(tmp_path / "run[1]")).remove()
    assert [path.name for path in tmp_path.iterdir()] == ["run1"]

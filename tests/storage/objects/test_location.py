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
        ("abfs://box@account.dfs.core.windows.net/a", "abfs://box@account.dfs.core.windows.net/a"),
        ("abfss://box@account/a?sig=secret", "abfss://box@account/a"),
        ("wasbs://box@account/a", "wasbs://box@account/a"),
        ("abfs://user:secret@account/a", "abfs://account/a"),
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


@pytest.mark.parametrize("name", ["run[1]", "run?", "run*"])
@pytest.mark.parametrize("store", ["disk", "memory", pytest.param("s3", marks=pytest.mark.slow)])
def test_a_path_is_never_a_pattern(store, name, tmp_path, request):
    root = Location(str(tmp_path) if store == "disk" else f"memory:/{tmp_path}")
    if store == "s3":
        request.getfixturevalue("proxy")
        root = Location(request.getfixturevalue("bucket").url)
    for run in (name, "run1"):
        with (root / run / "data/file").writer() as file:
            file.write(run.encode())
    (root / name / "data").copy_to(root / "copy[2]")
    assert (root / "copy[2]/file").read() == name.encode()
    (root / name).remove()
    assert root.names() == ["copy[2]", "run1"]
    assert [(root / "run1/data" / file).read() for file in (root / "run1/data").names()] == [b"run1"]


def test_a_disk_without_hard_links_gets_a_copy(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("os.link", refuse)
    Location.of(tmp_path / "old/file").write(b"rows")
    Location.of(tmp_path / "old").copy_to(Location.of(tmp_path / "new"))
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [b"rows"]

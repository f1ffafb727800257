from hch_storage.objects.location import Location
from hch_storage.sources import fingerprints


def test_a_file_hashed_in_segments_still_matches_its_whole_hash_and_shows_any_change(tmp_path, monkeypatch):
    (file := tmp_path / "rows.bin").write_bytes(content := bytes(range(250)))
    files = [Location.of(file)]
    whole = fingerprints.fingerprint(files)
    monkeypatch.setattr(fingerprints, "_SEGMENT_BYTES", 100)
    assert whole == fingerprints.fingerprint(files)
    stored = str(fingerprints.fingerprint(files))
    assert stored != whole
    for position in (0, 99, 100, 249):
        file.write_bytes(content[:position] + b"\xff" + content[position + 1 :])
        assert fingerprints.fingerprint(files) not in (stored, whole)

import os
import shutil
import signal
import uuid
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from hypothesis import settings

from benchmarks import ceph
from tests.processes import free_port, listening, running, wait_until
from tests.proxy import faulty_proxy

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith(("AWS_", "DASK_", "PREFECT_", "FSSPEC_"))]:
    del os.environ[name]
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "DO_NOT_TRACK": "1"}
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job hands on ignoring it


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and not os.environ.get("HCH_TEST_LONG"):
        pytest.skip("set HCH_TEST_LONG to run it")


@pytest.fixture(scope="session", autouse=True)
def _own_configuration(tmp_path_factory):
    """Dask and Prefect neither read nor write the user's."""
    for name in ("DASK_CONFIG", "PREFECT_HOME"):
        os.environ[name] = str(tmp_path_factory.mktemp(name.lower()))


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("HCH_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; point HCH_TEST_DATA at them")
    return folder.resolve()


@pytest.fixture(scope="session")
def digits():
    """scikit-learn's digits, shuffled: 1,500 rows and 297 queries."""
    from sklearn.datasets import load_digits

    rows, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(rows))
    rows, labels = rows[order].astype(np.float32), labels[order]
    return {
        "train": rows[:1500],
        "train_labels": labels[:1500],
        "test": rows[1500:],
        "test_labels": labels[1500:],
    }


@dataclass
class Bucket:
    url: str  # s3://name/team, the one folder that the user has rights to
    env: dict  # what a process needs to use it
    files: object  # an fsspec file system on the same server, with all rights
    log: Path  # the server's, one line for each request

    @property
    def url_with_keys(self):
        keys = (self.env[name].replace("-", "%2D") for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"))
        return self.url.replace("://", f"://{':'.join(keys)}@")

    def is_secret_in(self, text):
        """The whole key, quoted or not: Prefect may call a run "secret-chamois"."""
        return self.env["AWS_SECRET_ACCESS_KEY"] in unquote(text)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """Ceph's gateway where it is installed. Else moto, which checks no rights."""
    port, folder = free_port(), tmp_path_factory.mktemp("s3")
    if ceph.is_installed():
        with ceph.gateway(folder, "127.0.0.1", port) as endpoint:
            yield endpoint, folder / ceph.REQUEST_LOG
        return
    log = folder / "requests.log"
    with log.open("w") as file, running("moto_server", "-H", "127.0.0.1", "-p", port, stderr=file):
        wait_until(lambda: listening(port))
        yield f"http://127.0.0.1:{port}", log


@pytest.fixture
def bucket(s3_server):
    endpoint, log = s3_server
    env = ceph.keys_of("user") | {"AWS_ENDPOINT_URL": endpoint, "AWS_DEFAULT_REGION": "us-east-1"}
    files, name = ceph.owners_files(endpoint), f"bucket-{uuid.uuid4().hex[:8]}"
    if ceph.is_installed():
        return Bucket(ceph.new_bucket(endpoint, name), env, files, log)
    files.mkdir(name)
    return Bucket(f"s3://{name}/{ceph.PREFIX}", env, files, log)


@pytest.fixture
def proxy(bucket, monkeypatch):
    """This process, and those that it starts, reach the bucket through a proxy that fails on demand."""
    from hch_storage.objects.s3 import S3

    with faulty_proxy(bucket.env["AWS_ENDPOINT_URL"]) as proxy:
        for name, value in (bucket.env | {"AWS_ENDPOINT_URL": proxy.url, "AWS_MAX_ATTEMPTS": "2"}).items():
            monkeypatch.setenv(name, value)
        S3.clear_instance_cache()  # a cached file system keeps the endpoint that it first found
        yield proxy
    S3.clear_instance_cache()


@pytest.fixture(scope="session")
def digits_file(digits, tmp_path_factory):
    path = tmp_path_factory.mktemp("digits") / "digits.npz"
    np.savez(path, **digits)
    return path


@pytest.fixture(scope="session")
def digits_run(digits_file):
    """A finished run of `digits_file`, with the defaults. Change only its copy, `own_run`."""
    from hch_pipeline import train

    return Path(train(digits_file, digits_file.parent / "run", workers=1).path)


@pytest.fixture
def own_run(digits_run, tmp_path):
    return shutil.copytree(digits_run, tmp_path / "run")


@dataclass
class Shards:
    """A source of several shards that trains quickly, and the codes that the estimator gives it."""

    path: Path
    settings: dict
    codes: np.ndarray

    @property
    def flags(self):
        return [f"--{name.replace('_', '-')}={value}" for name, value in self.settings.items()]


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    from sklearn.datasets import make_blobs

    from hch_core import HCH

    rows, labels = make_blobs(140_000, 8, centers=12, cluster_std=3, random_state=0)
    path = tmp_path_factory.mktemp("shards") / "blobs.npz"
    np.savez(path, vectors=np.float32(rows), labels=labels)
    settings = {"anchors": 64, "block_rows": 256, "iterations": 3, "refine_steps": 260}
    return Shards(path, settings | {"bits": 12}, HCH(12, **settings).fit_transform(np.float32(rows)))

"""A real S3 server: Ceph's radosgw, with one monitor and one store in memory. Debian has them all:

apt-get install radosgw ceph-mon ceph-osd

It has an owner of buckets, and a user whose rights cover only the folder `team` of each.
"""

import argparse
import json
import shutil
import signal
import socket
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import fsspec

PROGRAMS = ("ceph", "ceph-mon", "ceph-osd", "monmaptool", "radosgw", "radosgw-admin")
PREFIX = "team"
REQUEST_LOG = "client.admin.log"  # in its folder
_STARTING_SECONDS = 180
_CONFIGURATION = """
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {folder}
crash dir = {folder}
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
mon data avail crit = 0
paxos propose interval = 0.05
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = 17179869184
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd crush chooseleaf type = 0
rgw data = {folder}
rgw frontends = beast endpoint={address}:{port} tcp_nodelay=1
rgw thread pool size = 32
rgw enable apis = s3
rgw enable gc threads = true
debug rgw = 1
"""


def is_installed() -> bool:
    return all(map(shutil.which, PROGRAMS))


def keys_of(user: str) -> dict[str, str]:
    return {"AWS_ACCESS_KEY_ID": f"{user}-key", "AWS_SECRET_ACCESS_KEY": f"{user}-secret"}


@contextmanager
def gateway(folder: Path, address: str, port: int) -> Iterator[str]:
    """Yields its URL. Only the gateway listens at `address`; the rest of Ceph stays on loopback."""
    fsid, monitor = str(uuid.uuid4()), free_port()
    (folder / "osd").mkdir(parents=True)
    values = {"fsid": fsid, "monitor": monitor, "folder": folder, "address": address, "port": port}
    (folder / "ceph.conf").write_text(_CONFIGURATION.format(**values))
    with ExitStack() as stack:
        log = stack.enter_context((folder / "output.log").open("w"))

        def run(program: str, *arguments: Any) -> None:
            command = [program, "-c", folder / "ceph.conf", *arguments]
            subprocess.run(command, stdout=log, stderr=log, check=True, timeout=_STARTING_SECONDS)

        def start(program: str, *arguments: Any) -> None:
            command = [program, "-c", folder / "ceph.conf", "-f", *arguments]
            stack.callback(stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log)).kill)

        members = "--addv", "a", f"[v2:127.0.0.1:{monitor}]"
        run("monmaptool", "--create", *members, "--fsid", fsid, folder / "map")
        run("ceph-mon", "--mkfs", "-i", "a", "--monmap", folder / "map")
        start("ceph-mon", "-i", "a", "--public-addr", f"v2:127.0.0.1:{monitor}")
        run("ceph", "osd", "new", disk := str(uuid.uuid4()))
        run("ceph-osd", "--mkfs", "-i", "0", "--osd-uuid", disk)
        start("ceph-osd", "-i", "0")
        for user in ("owner", "user"):
            key, secret = keys_of(user).values()
            names = "--uid", user, "--display-name", user
            run("radosgw-admin", "user", "create", *names, "--access-key", key, "--secret", secret)
        start("radosgw")
        _wait_for(address, port)
        yield f"http://{address}:{port}"


def owners_files(endpoint: str) -> Any:
    key, secret = keys_of("owner").values()
    return fsspec.filesystem("s3", endpoint_url=endpoint, key=key, secret=secret, use_listings_cache=False)


def new_bucket(endpoint: str, name: str) -> str:
    """Returns the URL of the user's folder in it. The rights are those that docs/clusters.md lists."""
    allowed = {"Effect": "Allow", "Principal": {"AWS": ["arn:aws:iam:::user/user"]}}
    listing = {"Action": "s3:ListBucket", "Resource": f"arn:aws:s3:::{name}"}
    listing["Condition"] = {"StringLike": {"s3:prefix": f"{PREFIX}/*"}}
    actions = ["s3:GetObject", "s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"]
    objects = {"Action": actions, "Resource": f"arn:aws:s3:::{name}/{PREFIX}/*"}
    owner = {"Effect": "Allow", "Principal": {"AWS": ["arn:aws:iam:::user/owner"]}, "Action": "s3:*"}
    owner["Resource"] = f"arn:aws:s3:::{name}/*"  # else what the user writes is the user's alone
    policy = {"Version": "2012-10-17", "Statement": [allowed | listing, allowed | objects, owner]}
    files = owners_files(endpoint)
    files.call_s3("create_bucket", Bucket=name)
    files.call_s3("put_bucket_policy", Bucket=name, Policy=json.dumps(policy))
    return f"s3://{name}/{PREFIX}"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _wait_for(address: str, port: int) -> None:
    for _ in range(10 * _STARTING_SECONDS):
        with socket.socket() as probe:
            if probe.connect_ex((address, port)) == 0:
                return
        time.sleep(0.1)
    raise TimeoutError("radosgw did not start")


def main(folder: Path, address: str, port: int, bucket: str) -> None:
    with gateway(folder, address, port) as endpoint:
        print("Serving", new_bucket(endpoint, bucket), flush=True)
        signal.pause()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for its logs")
    parser.add_argument("address")
    parser.add_argument("port", type=int)
    parser.add_argument("bucket")
    main(**vars(parser.parse_args()))

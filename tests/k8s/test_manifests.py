import re
from functools import cache
from importlib import metadata

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.config import collect_env
from dask.utils import parse_bytes

from hch_pipeline.execution.local_cluster import _WORKER_ENVIRONMENT
from tests.k8s.pods import K8S, VARIANTS, cluster_of, driver_of, of_kind, pods_of, rendered

pytestmark = pytest.mark.slow

KUBERNETES_VERSION = "1.34"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
each_variant = pytest.mark.parametrize("variant", VARIANTS)


def closed(schema):
    """`schema`, with unknown fields forbidden at every level."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema else {}
    return strict | {key: closed(value) for key, value in schema.items()}


@cache
def operator_validator(kind):
    file = metadata.distribution("dask-kubernetes").locate_file(f"{CRDS}/{kind.lower()}.yaml")
    (version,) = yaml.safe_load(file.read_text())["spec"]["versions"]
    return jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))


def validate(resource):
    if resource["apiVersion"] == "kubernetes.dask.org/v1":
        assert set(resource) == {"apiVersion", "kind", "metadata", "spec"}
        operator_validator(resource["kind"]).validate(resource["spec"])
    else:
        kubernetes_validate.validate(resource, KUBERNETES_VERSION, strict=True)


@each_variant
def test_every_resource_and_every_pod_within_matches_its_schema(variant):
    kinds = {"DaskCluster", "DaskAutoscaler", "Job" if variant.startswith("job") else "Deployment"}
    resources = list(yaml.safe_load_all(rendered(variant)))
    others = {"ConfigMap", "NetworkPolicy"}
    assert {resource["kind"] for resource in resources} - others == kinds
    pods = [{"apiVersion": "v1", "kind": "Pod", "spec": pod} for pod in pods_of(rendered(variant)).values()]
    for resource in resources + pods:
        validate(resource)


@pytest.mark.parametrize("kind", ["DaskCluster", "Deployment"])
def test_the_validation_notices_a_misspelt_field(kind):
    (resource,) = of_kind(kind, rendered("serve-s3").replace("livenessProbe", "livenesProbe"))
    with pytest.raises(
        (jsonschema.ValidationError, kubernetes_validate.ValidationError), match="livenesProbe"
    ):
        validate(resource)


@each_variant
def test_every_container_is_the_image_s_user_with_bounded_memory(variant):
    (user,) = re.findall(r"^USER (\d+):", (K8S / "Dockerfile").read_text(), re.MULTILINE)
    for pod in pods_of(rendered(variant)).values():
        assert pod["securityContext"]["runAsUser"] == int(user) != 0
        for container in pod["containers"] + pod.get("initContainers", []):
            assert container["image"].endswith(f"/hch:{metadata.version('hch')}")
            assert container["securityContext"]["readOnlyRootFilesystem"]
            assert "memory" in container["resources"]["limits"]


@each_variant
def test_the_driver_and_the_workers_share_their_storage(variant):
    pods = pods_of(rendered(variant))
    claim = yaml.safe_load((K8S / "volume/claim.yaml").read_text())["metadata"]["name"]
    for pod in (pods["driver"], pods["worker"]):
        paths = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
        mounted = {
            volume["persistentVolumeClaim"]["claimName"]: paths[volume["name"]]
            for volume in pod["volumes"]
            if "persistentVolumeClaim" in volume
        }
        assert mounted == ({claim: "/data"} if variant.endswith("volume") else {})


@each_variant
def test_the_service_and_the_policy_select_the_cluster_and_admit_no_stranger(variant):
    name, cluster = cluster_of(rendered(variant))
    assert cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    policy = of_kind("NetworkPolicy", rendered(variant))[0]["spec"]
    assert policy["podSelector"]["matchLabels"] == {"dask.org/cluster-name": name}
    assert of_kind("DaskAutoscaler", rendered(variant))[0]["spec"]["cluster"] == name
    assert all(
        rule["from"] and all(peer["podSelector"] for peer in rule["from"]) for rule in policy["ingress"]
    )
    admitted = [peer["podSelector"].get("matchLabels") for rule in policy["ingress"] for peer in rule["from"]]
    assert driver_of(rendered(variant))["metadata"]["labels"] in admitted
    assert policy["podSelector"]["matchLabels"] in admitted


@pytest.mark.parametrize("storage", ["volume", "s3"])
def test_a_job_and_a_server_share_no_object(storage):
    job, server = (
        {
            (each["kind"], each["metadata"]["name"])
            for each in yaml.safe_load_all(rendered(f"{kind}-{storage}"))
        }
        for kind in ("job", "serve")
    )
    assert not job & server


def test_the_pod_for_files_is_valid_and_has_the_releases_image():
    pod = yaml.safe_load((K8S / "volume/files.yaml").read_text())
    validate(pod)
    assert pod["spec"]["containers"][0]["image"].endswith(f"/hch:{metadata.version('hch')}")


def test_a_worker_is_set_up_as_a_local_one_and_knows_its_pod_s_memory():
    (worker,) = pods_of(rendered("serve-s3"))["worker"]["containers"]
    env = {entry["name"]: entry.get("value") for entry in worker["env"]}
    assert env.items() >= _WORKER_ENVIRONMENT.items()
    assert not any(collect_env(env)["distributed"]["worker"]["memory"].values())
    (limit,) = [word.partition("=")[2] for word in worker["args"] if word.startswith("--memory-limit=")]
    assert parse_bytes(limit) == parse_bytes(worker["resources"]["limits"]["memory"])

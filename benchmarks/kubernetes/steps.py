"""The trial's steps, in order. Each returns a note on what happened, or raises `TrialError`."""

import json
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.hosts.processes import TrialError, wait_until
from benchmarks.kubernetes.site import FIRST_ROWS, LATER_ROWS, SOURCE, Site, finished

_JOB = "hch-place"
_KINDS = "daskclusters,daskautoscalers,deployments,networkpolicies,configmaps,persistentvolumeclaims,services"
_SINGLE = "/data/single"  # the run that one process has trained

Fault = Callable[[Site, str], None]  # it is given the driver's pod


def expect(holds: object, fault: str) -> None:
    if not holds:
        raise TrialError(fault)


def set_up(site: Site) -> str:
    for words in ("helm install", "create secret", "kubectl -n hch cp"):
        site.paste(words)
    stranger = site.node.try_kubectl("run", "stranger", "--image=none", "--dry-run=server")
    expect("violates PodSecurity" in stranger.stderr, "the namespace admits a pod that is not restricted")
    site.in_image(f"hch train /data/{SOURCE} --out {_SINGLE}")
    return ""


def delete_worker(site: Site, driver: str) -> None:
    site.node.kubectl("delete", "pod", site.pods(_JOB, "worker")[0], "--now", "--wait=false")


def delete_driver(site: Site, driver: str) -> None:
    site.node.kubectl("delete", "pod", driver, "--wait=false")


def evict_driver(site: Site, driver: str) -> None:
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": driver}}
    path = f"/api/v1/namespaces/hch/pods/{driver}/eviction"
    site.node.kubectl("create", f"--raw={path}", "--filename=-", given=eviction)


def delete_scheduler(site: Site, driver: str) -> None:
    site.node.kubectl("delete", "pod", *site.pods(_JOB, "scheduler"), "--now", "--wait=false")


def job_trains(storage: str, faults: list[Fault], site: Site) -> str:
    """Each fault strikes once a driver has finished one more stage. The last one must cost it its pod."""
    with site.pasted("until kubectl", storage) as following:
        lost, stages = set[str](), 0
        for fault in faults:
            driver, stages = _driver_beyond(site, stages, lost)
            fault(site, driver)
            if fault is not delete_worker:
                lost.add(driver)
                stages = 0
        expect(_outcome(site) == "Complete", f"the job failed: {_last_log(site)[-300:]}")
        expect("ingest: started" in finished(following), "the manual's command showed no log")
    expect("Resuming after" in _last_log(site), "the last driver did not resume")
    _expect_single_codes(site, f"{_runs(site, storage)}/place-once")
    return "the codes of one process"


def job_frees_its_workers(site: Site) -> str:
    site.wait_for_no_workers(_JOB)
    return ""


def job_runs_again(site: Site) -> str:
    site.paste("delete job")
    expect(_outcome(site) == "Complete", "the job failed")
    expect("already complete" in _last_log(site), "it did not find its run")
    return ""


def job_leaves_the_server_alone(site: Site) -> str:
    site.paste("rollout status deployment/hch-serve")
    before = {each["metadata"]["uid"] for each in site.listed(_KINDS) if _JOB not in json.dumps(each)}
    own_settings = {each["configMapRef"]["name"] for each in _job_sources(site) if "configMapRef" in each}
    spared = {
        each["metadata"]["uid"]
        for each in site.listed("configmaps")
        if each["metadata"]["name"] in own_settings
    }
    site.paste("delete -k k8s/job")
    expect(
        before - spared <= {each["metadata"]["uid"] for each in site.listed(_KINDS)}, "an object went along"
    )
    expect(site.listed("networkpolicies"), "the server has no policy left")
    return f"{len(before - spared)} objects stay"


def sync_follows(site: Site) -> str:
    site.node.kubectl("cp", site.write_rows("part-1.npy", LATER_ROWS, 1), f"hch-files:/data/{SOURCE}/")
    site.paste("hch/sync")
    latest = json.loads(site.in_image("hch versions /data/runs/place-once --json"))[-1]
    site.in_image(f"rm /data/{SOURCE}/part-1.npy")
    expect((latest["operation"], latest["rows"]) == ("sync", FIRST_ROWS + LATER_ROWS), f"it made {latest}")
    return f"{LATER_ROWS:,} rows more"


def deployment_trains(storage: str, site: Site) -> str:
    site.paste("rollout status deployment/hch-serve", storage)
    site.wait_for_no_workers("hch")
    with site.pasted("hch/train-place") as run:
        wait_until(lambda: site.pods("hch", "worker") or run.poll() is not None, "a worker", pause=1)
        expect(site.pods("hch", "worker"), "no worker came")
        finished(run)
    _expect_single_codes(site, f"{_runs(site, storage)}/place")
    site.wait_for_no_workers("hch")
    site.paste("workergroup-name")
    site.paste("delete daskcluster")
    site.node.kubectl("delete", "--kustomize", site.home / f"k8s/serve-{storage}", "--ignore-not-found")
    return "from no workers and back; the codes of one process"


def workers_run_out_of_memory(site: Site) -> str:
    """With one try, and a cluster that goes soon, since both only add waiting."""
    site.paste("delete -k k8s/job", "s3")
    site.edit("place-once", "place-starved")
    site.edit("backoffLimit: 3", "backoffLimit: 0")
    site.edit("value: 3600", "value: 100")
    site.edit(
        "memory: 1Gi}\n            limits: {memory: 1Gi}",
        "memory: 150Mi}\n            limits: {memory: 150Mi}",
    )
    site.node.kubectl("apply", "--kustomize", site.home / "k8s/job-s3")
    expect(_outcome(site) == "Failed", "the job did not fail")
    wait_until(lambda: not site.listed("daskclusters"), "the job's cluster to go", pause=2)
    site.wait_for_no_workers(_JOB)
    expect("out of memory" in site.paste("--tail"), f"it says: {_last_log(site)[-300:]}")
    return "Failed, says why, and leaves no cluster"


def manual_is_covered(site: Site) -> str:
    expect(not site.unused, f"never run: {site.unused}")
    return ""


def steps() -> Iterator[tuple[str, Callable[[Site], str]]]:
    yield "setting up", set_up
    on_volume, on_s3 = [delete_worker, delete_driver], [evict_driver, delete_scheduler]
    yield "`job-volume`; a worker and the driver are deleted", partial(job_trains, "volume", on_volume)
    yield "its workers go", job_frees_its_workers
    yield "it runs again", job_runs_again
    yield "it is deleted beside `serve-volume`", job_leaves_the_server_alone
    yield "a sync follows it", sync_follows
    yield "`serve-volume`", partial(deployment_trains, "volume")
    yield "`serve-s3`", partial(deployment_trains, "s3")
    yield "`job-s3`; the driver is evicted, and the scheduler deleted", partial(job_trains, "s3", on_s3)
    yield "its workers run out of memory", workers_run_out_of_memory
    yield "every command of the manual has run", manual_is_covered


def _runs(site: Site, storage: str) -> str:
    return "/data/runs" if storage == "volume" else f"{site.bucket}/runs"


def _expect_single_codes(site: Site, run: str) -> None:
    expect(site.digest_of_codes(run) == site.digest_of_codes(_SINGLE), "other codes than one process's")


def _job_sources(site: Site) -> list[dict]:
    return site.listed("jobs")[0]["spec"]["template"]["spec"]["containers"][0]["envFrom"]


def _drivers(site: Site) -> list[str]:
    return [pod["metadata"]["name"] for pod in site.listed("pods", f"job-name={_JOB}")]


def _last_log(site: Site) -> str:
    return site.node.try_kubectl("logs", _drivers(site)[-1], "--container=driver").stdout


def _driver_beyond(site: Site, stages: int, lost: set[str]) -> tuple[str, int]:
    """A driver that is not `lost`, once it has finished more stages than so many; and their count."""

    def done() -> int:
        drivers = _drivers(site)
        return _last_log(site).count(": done in") if drivers and drivers[-1] not in lost else 0

    wait_until(lambda: done() > stages, "a stage to finish", pause=0.5)
    expect("evaluate: done" not in _last_log(site), "the training was over before the fault")
    return _drivers(site)[-1], done()


def _outcome(site: Site) -> str:
    def ended() -> list[str]:
        conditions = (each for job in site.listed("jobs") for each in job["status"].get("conditions", ()))
        return [each["type"] for each in conditions if each["type"] in ("Complete", "Failed")]

    wait_until(ended, "the job to end", pause=2)
    return ended()[0]

"""Kubernetes, through kubectl."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePosixPath

import yaml

from cluster.jobs.manifests import DIGEST_ANNOTATION, JOB_LABEL, Manifest, manifests, mount_path
from cluster.jobs.profiles import KubernetesProfile
from cluster.jobs.programs import output_of, require
from cluster.jobs.record import ENDING, Job, JobStatus
from cluster.jobs.workload import JobSize
from cluster.training.launcher import LOST_TOUCH
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.progress import log

_DELETION_SECONDS = 600
_INTERRUPTIONS = ("Stopped by SIG", LOST_TOUCH)


class _KubectlDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


# kubectl reads more text as another type than PyYAML does, such as y, 1e3 and 0o7. This has it quoted.
_KubectlDumper.add_implicit_resolver("!not-text", re.compile(r"[yYnN]$|[-+]?[.\d][\w.+-]*$"), None)


def check_present() -> None:
    require("kubectl", "Install it, or see the manifests with --dry-run.")


def check_is_same(job: Job) -> None:
    """For a job that was launched from another machine."""
    found = json.loads(_kubectl(job.place, "get", _resource(job), job.name, "--output=json"))
    if found["metadata"].get("annotations", {}).get(DIGEST_ANNOTATION) != job.digest:
        raise InputError(
            f"{job.label} has {job.run_dir} with other settings. Give the same, choose another run folder, "
            f"or end it with `kubectl delete {_resource(job)} {job.name}`."
        )


def check_paths(job: Job, inputs: Sequence[str], profile: KubernetesProfile) -> None:
    mount = mount_path(job, profile)
    if not PurePosixPath(job.run_dir).is_relative_to(mount):
        raise InputError(
            f"The run folder {job.run_dir} is outside the volume at {mount}, and would be lost with its pod. "
            "Give paths as the pods see them, or change mount_path."
        )
    for path in inputs:
        if not PurePosixPath(path).is_relative_to(mount):
            log.warning("%s is outside the volume at %s, so the image must hold it.", path, mount)


def place_of(profile: KubernetesProfile) -> dict[str, str]:
    """Kept with the job, which must still be found after the user has turned to another cluster."""
    place = {"context": profile.context, "namespace": profile.namespace}
    with suppress(TimbreworksError):  # inside a pod, kubectl has no contexts
        view = _kubectl({"context": profile.context or ""}, "config", "view", "--minify", "--output=json")
        (current,) = json.loads(view)["contexts"]
        namespace = profile.namespace or current["context"].get("namespace", "default")
        place = {"context": current["name"], "namespace": namespace}
    return {key: value for key, value in place.items() if value}


def render(job: Job, size: JobSize, profile: KubernetesProfile) -> str:
    objects = manifests(job, size, profile)
    return yaml.dump_all(
        objects, Dumper=_KubectlDumper, sort_keys=False, allow_unicode=True, width=float("inf")
    )


def submit(job: Job, size: JobSize, profile: KubernetesProfile) -> None:
    _delete(job)  # an ended job of this name, which cannot be changed or started again
    objects = render(job, size, profile)
    try:
        for trial in ("server", "none"):  # so that all are taken, or none
            _kubectl(job.place, "apply", f"--dry-run={trial}", "--filename=-", given=objects)
    except TimbreworksError as error:
        raise InputError(f"{error} Check the profile.") from None


def cancel(job: Job) -> None:
    _delete(job)


def log_text(job: Job, lines: int) -> str:
    selector = f"--selector={JOB_LABEL}={job.name}"
    return _kubectl(job.place, "logs", selector, "--prefix", "--ignore-errors", f"--tail={lines}").rstrip()


def query(jobs: Sequence[Job]) -> list[JobStatus | None]:
    places: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        places[json.dumps(job.place)].append(job)
    objects: dict[tuple[str, str], list[Manifest]] = defaultdict(list)
    for place, there in places.items():
        kinds = ",".join(sorted({"pods", *map(_resource, there)}))
        listed = _kubectl(there[0].place, "get", kinds, f"--selector={JOB_LABEL}", "--output=json")
        for item in json.loads(listed)["items"]:
            objects[place, item["metadata"]["labels"][JOB_LABEL]].append(item)
    return [status_of(job, objects[json.dumps(job.place), job.name]) for job in jobs]


def _delete(job: Job) -> None:
    """Returns once the pods have saved and gone."""
    kinds = _resource(job) + ("" if job.uses_ray else ",services")
    words = ("delete", kinds, job.name, "--ignore-not-found", "--cascade=foreground")
    _kubectl(job.place, *words, seconds=_DELETION_SECONDS)


def _resource(job: Job) -> str:
    return "rayjobs.ray.io" if job.uses_ray else "jobs.batch"


def _kubectl(place: dict[str, str], *words: str, given: str = "", seconds: float = 30) -> str:
    options = [f"--{key}={value}" for key, value in place.items() if value]
    try:
        return output_of("kubectl", *options, *words, given=given, seconds=seconds)
    except TimbreworksError as error:
        if 'resource type "rayjobs"' in str(error):
            raise InputError("The cluster has no RayJobs. Install KubeRay 1.6 or later there.") from None
        raise


def status_of(job: Job, objects: list[Manifest]) -> JobStatus | None:
    pods = [item for item in objects if item["kind"] == "Pod"]
    owners = [item for item in objects if item["kind"] == ("RayJob" if job.uses_ray else "Job")]
    if not owners:
        return ENDING if any(_phase(pod) == "Running" for pod in pods) else None
    if "deletionTimestamp" in owners[0]["metadata"]:
        return ENDING
    status = owners[0].get("status", {})
    held = {found["type"]: found for found in status.get("conditions", []) if found["status"] == "True"}
    stage = status.get("jobDeploymentStatus")  # a RayJob's
    if "Complete" in held or (stage == "Complete" and status.get("jobStatus") == "SUCCEEDED"):
        return JobStatus("finished")
    if "Failed" in held or stage in ("Complete", "Failed", "ValidationFailed"):
        message = (held.get("Failed") or status).get("message") or status.get("reason") or ""
        return JobStatus("failed", _pod_error(pods) or _error_in(message) or None)
    if "FailureTarget" in held or "SuccessCriteriaMet" in held:
        return ENDING
    live = [pod for pod in pods if _phase(pod) in ("Pending", "Running")]
    waiting = next((pod for pod in live if _phase(pod) == "Pending"), None)
    if live and not waiting and stage in (None, "Running"):
        return JobStatus("running", is_active=True)
    reason = _waits_for(waiting) if waiting else _pod_error(pods) or stage
    return JobStatus("queued", reason or ("Suspended" if "Suspended" in held else None), is_active=True)


def _phase(pod: Manifest) -> str:
    return pod.get("status", {}).get("phase", "Pending")


def _container_states(pod: Manifest, name: str) -> list[Manifest]:
    states = (container.get("state", {}) for container in pod.get("status", {}).get("containerStatuses", []))
    return [state[name] for state in states if name in state]


def _waits_for(pod: Manifest) -> str | None:
    unmet = [found for found in pod.get("status", {}).get("conditions", []) if found["status"] == "False"]
    for cause in [*_container_states(pod, "waiting"), *unmet]:
        return ": ".join(filter(None, (cause.get("reason"), cause.get("message"))))
    return None


def _pod_error(pods: list[Manifest]) -> str | None:
    """The latest, of those that were not merely stopped or left alone by another."""
    errors = [
        (end.get("finishedAt") or "", f"Pod {pod['metadata']['name']}: {_cause(end)}")
        for pod in pods
        for end in _container_states(pod, "terminated")
        if end["exitCode"]
    ]
    own = [error for error in errors if not any(words in error[1] for words in _INTERRUPTIONS)]
    return max(own or errors, default=("", None))[1]


def _cause(end: Manifest) -> str:
    if end.get("reason") == "OOMKilled":
        return "It ran out of memory. Raise the profile's memory."
    return _error_in(end.get("message") or "") or f"Exit code {end['exitCode']}."


def _error_in(log: str) -> str:
    """A command's error message follows `error: `."""
    _, found, error = ("\n" + log).rpartition("\nerror: ")
    return (error if found else log.strip().rpartition("\n")[2]).strip()

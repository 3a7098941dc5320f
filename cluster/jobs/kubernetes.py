"""Kubernetes, through kubectl."""

import json
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath

import yaml

from cluster.jobs.manifests import DIGEST_ANNOTATION, JOB_LABEL, Manifest, job_in, manifests, mount_path
from cluster.jobs.profiles import KubernetesProfile
from cluster.jobs.programs import output_of, require
from cluster.jobs.record import ENDING, Job, JobStatus, kubernetes_files, read_job
from cluster.jobs.workload import JobSize
from cluster.training.launcher import LOST_TOUCH
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.progress import log

_SECONDS, _SEARCH_SECONDS, _DELETION_SECONDS = 30, 15, 600
_JOBS, _RAY_JOBS = "jobs.batch", "rayjobs.ray.io"
_INTERRUPTIONS = ("Stopped by SIG", LOST_TOUCH)


class _KubectlDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


# kubectl reads more text as another type than PyYAML does, such as y, 1e3 and 0o7. This has it quoted.
_KubectlDumper.add_implicit_resolver("!not-text", re.compile(r"[yYnN]$|[-+]?[.\d][\w.+-]*$"), None)


def check_present() -> None:
    require("kubectl", "Install it, or see the manifests with --dry-run.")


def check_is_same(job: Job, seen: JobStatus) -> None:
    """For a job that was launched from another machine."""
    if seen.digest != job.digest:
        raise InputError(
            f"{job.label} has {job.run_dir} with other settings. Give the same, choose another run folder, "
            "or end it with `timbreworks runs cancel`."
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
    objects: dict[str, list[Manifest]] = defaultdict(list)
    for item in _labelled(jobs[0].place, ",".join(sorted({"pods", *map(_resource, jobs)}))):
        objects[item["metadata"]["labels"][JOB_LABEL]].append(item)
    return [status_of(job, objects[job.name]) for job in jobs]


def find_jobs() -> None:
    """Cache a record of each labelled job in kubectl's namespace, whichever machine launched it."""
    place = place_of(KubernetesProfile())
    # With no context and outside a pod, kubectl would try a local port that may be anybody's.
    if not shutil.which("kubectl") or not (place or "KUBERNETES_SERVICE_HOST" in os.environ):
        return
    try:
        listed = {_JOBS: _labelled(place, _JOBS, _SEARCH_SECONDS)}
    except TimbreworksError as error:
        return log.warning("Jobs that other machines launched on Kubernetes are left out: %s", error)
    with suppress(TimbreworksError):  # many clusters have no KubeRay, or do not let this user see it
        listed[_RAY_JOBS] = _labelled(place, _RAY_JOBS, _SEARCH_SECONDS)
    found = {job.name: job for items in listed.values() for item in items if (job := job_in(item, place))}
    for name, file in kubernetes_files().items():
        known = read_job(file)
        if known.place == place and not known.identity:  # an earlier search found it
            if name not in found and _resource(known) in listed:
                file.unlink(missing_ok=True)
        elif known.place == place or not known.cancelled:  # it has the settings, or its job is elsewhere
            found.pop(name, None)
    for job in found.values():
        job.save()


def _labelled(place: dict[str, str], kinds: str, seconds: float = _SECONDS) -> list[Manifest]:
    listed = _kubectl(place, "get", kinds, f"--selector={JOB_LABEL}", "--output=json", seconds=seconds)
    return json.loads(listed)["items"]


def _delete(job: Job) -> None:
    """Returns once the pods have saved and gone."""
    kinds = _resource(job) + ("" if job.uses_ray else ",services")
    words = ("delete", kinds, job.name, "--ignore-not-found", "--cascade=foreground")
    _kubectl(job.place, *words, seconds=_DELETION_SECONDS)


def _resource(job: Job) -> str:
    return _RAY_JOBS if job.uses_ray else _JOBS


def _kubectl(place: dict[str, str], *words: str, given: str = "", seconds: float = _SECONDS) -> str:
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
    digest = owners[0]["metadata"].get("annotations", {}).get(DIGEST_ANNOTATION)
    return replace(_owner_status(owners[0], pods), digest=digest)


def _owner_status(owner: Manifest, pods: list[Manifest]) -> JobStatus:
    if "deletionTimestamp" in owner["metadata"]:
        return ENDING
    status = owner.get("status", {})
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

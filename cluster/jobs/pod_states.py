"""Reading a job's state out of its Kubernetes objects."""

from cluster.jobs.manifests import Manifest
from cluster.jobs.record import ENDING, Job, Sighting
from cluster.training.launcher import LOST_TOUCH

_INTERRUPTIONS = ("Stopped by SIG", LOST_TOUCH)


def sighting_of(job: Job, objects: list[Manifest]) -> Sighting | None:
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
        return Sighting("finished")
    if "Failed" in held or stage in ("Complete", "Failed", "ValidationFailed"):
        said = (held.get("Failed") or status).get("message") or status.get("reason") or ""
        return Sighting("failed", _pod_error(pods) or _error_in(said) or None)
    if "FailureTarget" in held or "SuccessCriteriaMet" in held:
        return ENDING
    live = [pod for pod in pods if _phase(pod) in ("Pending", "Running")]
    waiting = next((pod for pod in live if _phase(pod) == "Pending"), None)
    if live and not waiting and stage in (None, "Running"):
        return Sighting("running", is_active=True)
    reason = _waits_for(waiting) if waiting else _pod_error(pods) or stage
    return Sighting("queued", reason or ("Suspended" if "Suspended" in held else None), is_active=True)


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
    """A command's last words follow `error: `."""
    _, found, error = ("\n" + log).rpartition("\nerror: ")
    return (error if found else log.strip().rpartition("\n")[2]).strip()

"""A job as Kubernetes objects: a KubeRay RayJob where it uses Ray, and else an Indexed Job."""

import importlib.metadata
import json
import re
from pathlib import PurePosixPath
from typing import Any

from cluster.jobs.profiles import KubernetesProfile
from cluster.jobs.record import PARALLEL_PREPARE, Job, name_for, preparation_folder
from cluster.jobs.workload import JobSize
from cluster.ray.environment import EXPECTED_NODES
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import JOB_VARIABLE

Manifest = dict[str, Any]
JOB_LABEL, COMMAND_VARIABLE = "timbreworks/job", "TIMBREWORKS_COMMAND"
DIGEST_ANNOTATION, RUN_ANNOTATION = "timbreworks/settings", "timbreworks/run-dir"
INDEX_ANNOTATION = "batch.kubernetes.io/job-completion-index"
_PORT = 29500
_GPU = "nvidia.com/gpu"
# The user may have no home in the image, and no name.
_PLACES = {"HOME": "/tmp", "USER": "timbreworks"}
_HEAD_IS_UP = """\
import os, urllib.request as http
head = os.environ["RAY_DASHBOARD_ADDRESS"].removeprefix("http://")
http.build_opener(http.ProxyHandler({})).open(f"http://{head}/api/gcs_healthz", timeout=8)
"""


def manifests(job: Job, size: JobSize, profile: KubernetesProfile) -> list[Manifest]:
    return [_ray_job(job, size, profile)] if job.uses_ray else _indexed_job(job, size, profile)


def job_in(manifest: Manifest, place: dict[str, str]) -> Job | None:
    """The job that a Job or RayJob was made from, less its settings. None for one that is not ours."""
    metadata, spec = manifest["metadata"], manifest["spec"]
    try:
        if uses_ray := manifest["kind"] == "RayJob":
            variables = spec["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]["containers"][0]["env"]
            (command,) = (entry["value"] for entry in variables if entry["name"] == COMMAND_VARIABLE)
            words = json.loads(_plain(command))[:-2]
        else:
            words = [_plain(word) for word in spec["template"]["spec"]["containers"][0]["command"][1:]]
        if words[0] == "data":
            kind = PARALLEL_PREPARE if uses_ray else "prepare"
            folder = str(preparation_folder(words[words.index("--output") + 1]).path)
        else:
            kind = "cross-validation" if "--all-folds" in words else "sweep" if uses_ray else words[1]
            folder = words[words.index("--run-dir") + 1]
        folder = metadata["annotations"].get(RUN_ANNOTATION, folder)  # version 0.1.0 wrote none
    except (LookupError, ValueError):
        return None
    is_ours = metadata["name"] == name_for(RunFolder(folder))
    return Job("kubernetes", metadata["name"], folder, kind, words, {}, place) if is_ours else None


def mount_path(job: Job, profile: KubernetesProfile) -> str:
    return profile.mount_path or str(PurePosixPath(*PurePosixPath(job.run_dir).parts[:2]))


def _indexed_job(job: Job, size: JobSize, profile: KubernetesProfile) -> list[Manifest]:
    pod = _pod(job, size, profile, {"MASTER_ADDR": f"{job.name}-0.{job.name}", "MASTER_PORT": _PORT})
    (container,) = pod["spec"]["containers"]
    index = {"fieldRef": {"fieldPath": f"metadata.annotations['{INDEX_ANNOTATION}']"}}
    container["env"].append({"name": "NODE_RANK", "valueFrom": index})
    container["command"] = ["timbreworks", *map(_literal, job.words)]
    pod["spec"] |= {"restartPolicy": "Never", "subdomain": job.name}
    service = {
        "clusterIP": "None",
        "publishNotReadyAddresses": True,
        "selector": {JOB_LABEL: job.name},
        "ports": [{"name": "ranks", "port": _PORT}],
    }
    spec = {
        "completionMode": "Indexed",
        "completions": size.nodes,
        "parallelism": size.nodes,
        "backoffLimit": profile.max_requeues * size.nodes,  # when one pod is evicted, all save and end
        # Exit code 2 is a mistake in the command, which no restart mends.
        "podFailurePolicy": {
            "rules": [{"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2]}}]
        },
        "template": pod,
    }
    return [_object("v1", "Service", job, profile, service), _object("batch/v1", "Job", job, profile, spec)]


def _ray_job(job: Job, size: JobSize, profile: KubernetesProfile) -> Manifest:
    # Two shells rewrite an entrypoint on its way to the head, so the arguments travel beside it.
    command = json.dumps([*job.words, "--address", "auto"], ensure_ascii=False)
    quiet = {"RAY_USAGE_STATS_ENABLED": 0}

    def group(variables: dict[str, Any]) -> Manifest:
        sizes = {"num-cpus": str(size.cpus), "num-gpus": str(size.gpus)}
        return {"rayStartParams": sizes, "template": _pod(job, size, profile, quiet | variables)}

    counts = dict.fromkeys(("replicas", "minReplicas", "maxReplicas"), size.nodes - 1)
    spec = {
        "entrypoint": "python -P -m cluster.jobs.ray_entrypoint",
        "shutdownAfterJobFinishes": True,
        "backoffLimit": profile.max_requeues,
        "submitterPodTemplate": _submitter(job, profile),
        "submitterConfig": {"backoffLimit": 0},
        "rayClusterSpec": {
            "rayVersion": importlib.metadata.version("ray"),
            "authOptions": {"mode": "token"},
            "headGroupSpec": group({COMMAND_VARIABLE: command, EXPECTED_NODES: size.nodes}),
            "workerGroupSpecs": [{"groupName": "trials", **counts, **group({})}] if size.nodes > 1 else [],
        },
    }
    return _object("ray.io/v1", "RayJob", job, profile, spec)


def _submitter(job: Job, profile: KubernetesProfile) -> Manifest:
    """It fails within three minutes of the head, and gets no second try.

    KubeRay retries a job whose submitter has failed, on a new cluster. A job whose head has been silent for
    five minutes it ends for good, and left to itself the submitter would wait that long.
    """
    pod = _bare_pod(job, profile, {}, {"cpu": "1", "memory": "1Gi"})
    pod["spec"] |= {"restartPolicy": "Never", "terminationGracePeriodSeconds": 5}
    pod["spec"]["containers"][0]["livenessProbe"] = {
        "exec": {"command": ["python", "-P", "-c", _HEAD_IS_UP]},
        "periodSeconds": 15,
        "timeoutSeconds": 10,
        "failureThreshold": 10,
    }
    return pod


def _pod(job: Job, size: JobSize, profile: KubernetesProfile, variables: dict[str, Any]) -> Manifest:
    resources = {"cpu": str(size.cpus)} | ({"memory": f"{profile.memory}i"} if profile.memory else {})
    resources |= {_GPU: str(size.gpus)} if size.gpus else {}
    pod = _bare_pod(job, profile, (profile.env or {}) | variables | {JOB_VARIABLE: job.name}, resources)
    pod["spec"]["containers"][0] |= {
        "envFrom": [{"secretRef": {"name": name}} for name in profile.secrets],
        "volumeMounts": [
            {"name": "runs", "mountPath": mount_path(job, profile)},
            {"name": "shared-memory", "mountPath": "/dev/shm"},
        ],
    }
    pod["spec"] |= {
        "terminationGracePeriodSeconds": profile.grace_seconds,
        "nodeSelector": _as_text(profile.node_selector),
        "tolerations": [{"key": _GPU, "operator": "Exists", "effect": "NoSchedule"}] if size.gpus else [],
        "volumes": [
            {"name": "runs", "persistentVolumeClaim": {"claimName": profile.volume_claim}},
            {
                "name": "shared-memory",
                "emptyDir": {"medium": "Memory", "sizeLimit": f"{profile.shared_memory}i"},
            },
        ],
    }
    return pod


def _bare_pod(job: Job, profile: KubernetesProfile, variables: dict[str, Any], limits: Manifest) -> Manifest:
    container = {
        "name": "timbreworks",
        "image": profile.image,
        "env": [{"name": key, "value": _literal(str(value))} for key, value in (_PLACES | variables).items()],
        "resources": {"requests": limits, "limits": limits},
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "terminationMessagePolicy": "FallbackToLogsOnError",  # so the error outlives the log
    }
    user = dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), profile.user)
    rules = {"fsGroupChangePolicy": "OnRootMismatch", "seccompProfile": {"type": "RuntimeDefault"}}
    spec: Manifest = {"securityContext": {"runAsNonRoot": True, **user, **rules}, "containers": [container]}
    spec |= {"serviceAccountName": profile.service_account} if profile.service_account else {}
    spec |= {"imagePullSecrets": [{"name": profile.image_pull_secret}]} if profile.image_pull_secret else {}
    return {"metadata": {"labels": {JOB_LABEL: job.name}}, "spec": spec}


def _object(version: str, kind: str, job: Job, profile: KubernetesProfile, spec: Manifest) -> Manifest:
    metadata: Manifest = {"name": job.name, "labels": _as_text(profile.labels) | {JOB_LABEL: job.name}}
    metadata["annotations"] = {DIGEST_ANNOTATION: job.digest, RUN_ANNOTATION: job.run_dir}
    metadata |= {"namespace": profile.namespace} if profile.namespace else {}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}


def _as_text(block: dict[str, Any] | None) -> dict[str, str]:
    return {key: str(value) for key, value in (block or {}).items()}


def _literal(text: str) -> str:
    """Kubernetes expands $(NAME), and reads $$ as one $."""
    return re.sub(r"\$(?=[$(])", "$$", text)


def _plain(literal: str) -> str:
    return literal.replace("$$", "$")

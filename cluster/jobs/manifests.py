"""A job as Kubernetes objects: a KubeRay RayJob where it uses Ray, and else an Indexed Job."""

import importlib.metadata
import json
import re
from pathlib import PurePosixPath
from typing import Any

from cluster.jobs.profiles import KubernetesProfile
from cluster.jobs.record import Job
from cluster.jobs.workload import JobSize
from cluster.ray.environment import EXPECTED_NODES
from timbreworks.runs.provenance import JOB_VARIABLE

Manifest = dict[str, Any]
JOB_LABEL, COMMAND_VARIABLE = "timbreworks/job", "TIMBREWORKS_COMMAND"
DIGEST_ANNOTATION = "timbreworks/settings"
INDEX_ANNOTATION = "batch.kubernetes.io/job-completion-index"
_PORT = 29500
_GPU = "nvidia.com/gpu"
# The user may have no home in the image, and no name.
_PLACES = {"HOME": "/tmp", "USER": "timbreworks"}


def manifests(job: Job, size: JobSize, profile: KubernetesProfile) -> list[Manifest]:
    return [_ray_job(job, size, profile)] if job.uses_ray else _indexed_job(job, size, profile)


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
    # Two shells rewrite an entrypoint on its way to the head, so the words travel beside it.
    command = json.dumps([*job.words, "--address", "auto"], ensure_ascii=False)
    quiet = {"RAY_USAGE_STATS_ENABLED": 0}

    def group(variables: dict[str, Any]) -> Manifest:
        sizes = {"num-cpus": str(size.cpus), "num-gpus": str(size.gpus)}
        return {"rayStartParams": sizes, "template": _pod(job, size, profile, quiet | variables)}

    counts = dict.fromkeys(("replicas", "minReplicas", "maxReplicas"), size.nodes - 1)
    submitter = _bare_pod(job, profile, {}, {"cpu": "1", "memory": "1Gi"})
    submitter["spec"]["restartPolicy"] = "Never"
    spec = {
        "entrypoint": "python -P -m cluster.jobs.ray_entrypoint",
        "shutdownAfterJobFinishes": True,
        "backoffLimit": profile.max_requeues,
        "submitterPodTemplate": submitter,
        "rayClusterSpec": {
            "rayVersion": importlib.metadata.version("ray"),
            "authOptions": {"mode": "token"},
            "headGroupSpec": group({COMMAND_VARIABLE: command, EXPECTED_NODES: size.nodes}),
            "workerGroupSpecs": [{"groupName": "trials", **counts, **group({})}] if size.nodes > 1 else [],
        },
    }
    return _object("ray.io/v1", "RayJob", job, profile, spec)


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
    metadata["annotations"] = {DIGEST_ANNOTATION: job.digest}
    metadata |= {"namespace": profile.namespace} if profile.namespace else {}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}


def _as_text(block: dict[str, Any] | None) -> dict[str, str]:
    return {key: str(value) for key, value in (block or {}).items()}


def _literal(text: str) -> str:
    """Kubernetes expands $(NAME), and reads $$ as one $."""
    return re.sub(r"\$(?=[$(])", "$$", text)

"""The names, types and required fields of KubeRay's RayJob, as ray-operator/apis/ray/v1 declares them.

Fields that we never set are left out, so an API server refuses any that has not been looked up there.
"""


def _object(required=(), **properties):
    return {"type": "object", "properties": properties, "required": list(required)}


_TEXT, _COUNT = {"type": "string"}, {"type": "integer", "format": "int32"}
_ANY = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}  # pods are validated on their own
_GROUP = {"rayStartParams": {"type": "object", "additionalProperties": _TEXT}, "template": _ANY}
_WORKERS = _object(
    ("groupName", "minReplicas", "maxReplicas", "template"),
    groupName=_TEXT,
    replicas=_COUNT,
    minReplicas=_COUNT,
    maxReplicas=_COUNT,
    **_GROUP,
)
_SPEC = _object(
    entrypoint=_TEXT,
    backoffLimit=_COUNT,
    shutdownAfterJobFinishes={"type": "boolean"},
    submitterPodTemplate=_ANY,
    submitterConfig=_object(backoffLimit=_COUNT),
    rayClusterSpec=_object(
        ["headGroupSpec"],
        rayVersion=_TEXT,
        authOptions=_object(mode=_TEXT | {"enum": ["disabled", "token"]}),
        headGroupSpec=_object(["template"], **_GROUP),
        workerGroupSpecs={"type": "array", "items": _WORKERS},
    ),
)
_STATUS = _object(jobStatus=_TEXT, jobDeploymentStatus=_TEXT, reason=_TEXT, message=_TEXT)
_VERSION = {"name": "v1", "served": True, "storage": True, "subresources": {"status": {}}}

RAY_JOB_DEFINITION = {
    "apiVersion": "apiextensions.k8s.io/v1",
    "kind": "CustomResourceDefinition",
    "metadata": {"name": "rayjobs.ray.io"},
    "spec": {
        "group": "ray.io",
        "scope": "Namespaced",
        "names": {"kind": "RayJob", "plural": "rayjobs", "singular": "rayjob"},
        "versions": [_VERSION | {"schema": {"openAPIV3Schema": _object(spec=_SPEC, status=_STATUS)}}],
    },
}

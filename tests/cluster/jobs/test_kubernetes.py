import json
import re
import subprocess
from contextlib import ExitStack

import kubernetes_validate
import pytest
import yaml

from cluster import train
from cluster.jobs import true_statuses
from cluster.jobs.manifests import INDEX_ANNOTATION
from cluster.jobs.record import job_of
from tests.kuberay import RAY_JOB_DEFINITION
from tests.kubernetes import as_a_kubelet_would, control_plane, kubectl
from tests.processes import daemon, free_ports, wait_until
from tests.runs import assert_same_to_rounding
from tests.sweeping import ray_nodes
from timbreworks.runs.folder import RunFolder

AWKWARD = 'it\'s "a" $HOME $(HOME) $$ 100%j #1; é'
PROFILE = """
image: registry.example/timbreworks:1
volume_claim: audio
mount_path: /data
nodes: 2
gpus: 8
memory: 200G
secrets: [wandb]
env: {NCCL_DEBUG: WARN, ANSWER: y, SCALE: 1e3}
node_selector: {nvidia.com/gpu.product: Tesla-V100-SXM2-16GB}
"""
TRAIN = ("train", "translator", "--preset", "paper", "--data", "/data/music", "--run-dir")
SWEEP = ("sweep", "task=timbre", "--data", "/data/cello", "--run-dir")


@pytest.fixture(autouse=True)
def own_records(tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def profile(tmp_path):
    (tmp_path / "profile.yaml").write_text(PROFILE)
    return "--profile", tmp_path / "profile.yaml"


@pytest.fixture
def rendered(cli):
    def render(*words):
        text = cli("launch", "kubernetes", "--dry-run", "--json", *words).json["manifests"]
        return list(yaml.safe_load_all(text))

    return render


def validate(manifest):
    kubernetes_validate.validate(manifest, kubernetes_validate.latest_version(), strict=True)


def check_pod(pod):
    validate({"apiVersion": "v1", "kind": "Pod", **pod})
    (container,) = pod["spec"]["containers"]
    assert container["resources"]["limits"] == {"cpu": "32", "memory": "200Gi", "nvidia.com/gpu": "8"}
    assert container["envFrom"] == [{"secretRef": {"name": "wandb"}}]
    assert [mount["mountPath"] for mount in container["volumeMounts"]] == ["/data", "/dev/shm"]
    assert pod["spec"]["securityContext"]["runAsNonRoot"]
    assert pod["spec"]["terminationGracePeriodSeconds"] == 120


def test_training_is_a_valid_indexed_job_with_a_headless_service(rendered, profile):
    service, job = rendered(*profile, "--", *TRAIN, f"/data/{AWKWARD}")
    validate(service)
    validate(job)
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(job | {"spec": job["spec"] | {"completionmode": "Indexed"}})
    check_pod(pod := job["spec"]["template"])
    name = service["metadata"]["name"]
    assert (service["spec"]["clusterIP"], pod["spec"]["subdomain"]) == ("None", name)
    assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    assert {"name": "MASTER_ADDR", "value": f"{name}-0.{name}"} in pod["spec"]["containers"][0]["env"]
    assert f"/data/{AWKWARD}" in as_a_kubelet_would(pod)[0]


def test_the_rendered_pods_train_together_as_two_processes(rendered, dataset, tmp_path):
    folder = tmp_path / AWKWARD
    words = ("train", "classifier", "--data", dataset, "--run-dir", folder, "--preset", "tiny")
    _, job = rendered("nodes=2", "--", *words, "trainer.max_steps=6")
    assert not folder.exists()
    port = {"MASTER_PORT": str(*free_ports(1))}
    with ExitStack() as running:
        pods = []
        for index in range(job["spec"]["completions"]):
            command, variables = as_a_kubelet_would(job["spec"]["template"], index)
            pods.append(
                running.enter_context(daemon(command, tmp_path / f"{index}.log", env=variables | port))
            )
        assert [pod.wait() for pod in pods] == [0, 0], (tmp_path / "0.log").read_text()
    record = RunFolder(folder).record()
    assert (record["status"], record["world_size"], record["job"]) == ("finished", 2, job["metadata"]["name"])
    train("classifier", dataset, tmp_path / "one", preset="tiny", trainer={"max_steps": 6})
    assert_same_to_rounding(RunFolder(folder), RunFolder(tmp_path / "one"))


def test_a_ray_jobs_entrypoint_runs_its_sweep_on_a_head(rendered, pair, tmp_path):
    folder, pairs = tmp_path / AWKWARD, json.dumps([{"content": str(pair[0]), "style": str(pair[1])}])
    words = ("sweep", "task=transfer", f"pairs={pairs}", "preset=tiny", "trials=1", "--run-dir", folder)
    (job,) = rendered("--", *words)
    assert re.fullmatch(r"[\w .-]+", job["spec"]["entrypoint"])  # nothing for a shell to change
    variables = as_a_kubelet_would(job["spec"]["rayClusterSpec"]["headGroupSpec"]["template"])[1]
    with ray_nodes() as nodes:
        nodes.start()
        variables |= nodes.variables | {"RAY_ADDRESS": nodes.address}
        subprocess.run(job["spec"]["entrypoint"], shell=True, env=variables, check=True)
    assert RunFolder(folder).record()["result"]["trials"] == 1


def test_a_ray_jobs_pods_are_valid(rendered, profile):
    (job,) = rendered(*profile, "--", *SWEEP, "/data/sweep")
    cluster = job["spec"]["rayClusterSpec"]
    (workers,) = cluster["workerGroupSpecs"]
    check_pod(cluster["headGroupSpec"]["template"])
    check_pod(workers["template"])
    validate({"apiVersion": "v1", "kind": "Pod", **job["spec"]["submitterPodTemplate"]})
    assert (workers["replicas"], cluster["authOptions"]) == (1, {"mode": "token"})


@pytest.fixture(scope="module")
def config_file(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as file:
        yield file


@pytest.fixture
def launch(config_file, cli, profile, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(config_file))
    return lambda *words, changes=(): cli("launch", "kubernetes", "--json", *profile, *changes, "--", *words)


def status(folder):
    return true_statuses([RunFolder(folder)])[0]


def live_pods(job, count=2):
    def listed():
        items = json.loads(kubectl("get", "pods", f"--selector=timbreworks/job={job}", "--output=json"))[
            "items"
        ]
        pods = (item for item in items if item["status"]["phase"] in ("Pending", "Running"))
        return {pod["metadata"]["annotations"][INDEX_ANNOTATION]: pod["metadata"]["name"] for pod in pods}

    wait_until(lambda: len(listed()) == count, pause=0.2)
    return [name for _, name in sorted(listed().items())]


def report(pod, phase, **state):
    """As the pod's node would."""
    container = {"name": "timbreworks", "image": "x", "imageID": "", "ready": False, "restartCount": 0}
    news = {"status": {"phase": phase, "containerStatuses": [container | {"state": state}]}}
    kubectl("patch", "pod", pod, "--subresource=status", "--type=merge", f"--patch={json.dumps(news)}")


def test_runs_follows_a_job_on_a_real_api_server(launch, cli):
    folder = f"/data/{AWKWARD}"
    # The strictest of Kubernetes' standards, under which a faulty pod is never made.
    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
    job = launch(*TRAIN, folder).json["job"]
    first, second = live_pods(job)
    report(first, "Pending", waiting={"reason": "ImagePullBackOff"})
    assert (status(folder).state, status(folder).detail) == ("queued", "ImagePullBackOff")
    assert not launch(*TRAIN, folder).json["submitted"]
    assert launch(*TRAIN, folder, "seed=3").is_refusal("seed: 0 -> 3")
    job_of(RunFolder(folder)).file.unlink()  # as on a colleague's machine
    assert launch(*TRAIN, folder, "seed=3").is_refusal("other settings")
    assert not launch(*TRAIN, folder).json["submitted"]

    for pod in (first, second):
        report(pod, "Running", waiting=None, running={})
    assert re.search("translator +running", cli("runs", "list").out)

    lost = {"exitCode": 1, "message": "error: Rank 0 lost touch with another rank"}
    report(first, "Failed", running=None, terminated=lost)
    report(second, "Failed", running=None, terminated={"exitCode": 2, "message": "50%\nerror: No such data."})
    wait_until(lambda: status(folder).state == "failed", pause=0.2)
    assert f"Pod {second}: No such data." in cli("runs", "show", folder).out

    assert launch(*TRAIN, folder).json["submitted"]
    live_pods(job)
    assert cli("runs", "cancel", folder, "--json").json["status"] == "cancelled"
    assert not kubectl("get", "jobs,pods,services", f"--selector=timbreworks/job={job}", "--output=name")

    assert launch(*TRAIN, folder).json["submitted"]
    for pod in live_pods(job):
        report(pod, "Succeeded", terminated={"exitCode": 0})
    wait_until(lambda: status(folder).state == "finished", pause=0.2)
    again = launch(*TRAIN, folder).json
    assert (again["status"], again["submitted"]) == ("finished", False)
    assert cli("runs", "logs", folder).code == 0
    assert not RunFolder(folder).path.exists()


def test_a_ray_job_needs_kuberay_and_fits_its_definition(launch):
    assert launch(*SWEEP, "/data/sweep").is_refusal("KubeRay")
    kubectl("create", "--filename=-", given=RAY_JOB_DEFINITION)
    kubectl("wait", "--for=condition=established", "crd/rayjobs.ray.io")
    job = launch(*SWEEP, "/data/sweep").json["job"]  # the server refuses fields that are not defined
    assert status("/data/sweep").state == "queued"

    news = {
        "status": {"jobDeploymentStatus": "Failed", "message": "Last logs:\nerror: All 16 trials failed."}
    }
    kubectl("patch", "rayjob", job, "--subresource=status", "--type=merge", f"--patch={json.dumps(news)}")
    assert (status("/data/sweep").state, status("/data/sweep").detail) == ("failed", "All 16 trials failed.")


def test_objects_that_the_server_refuses_leave_nothing(launch, cli):
    assert launch(*TRAIN, "/data/bad", changes=["node_selector={a b: c}"]).is_refusal("a b", "profile")
    assert "tw-bad" not in kubectl("get", "services,jobs", "--output=name")
    assert cli("runs", "show", "/data/bad").is_refusal("not a run folder")

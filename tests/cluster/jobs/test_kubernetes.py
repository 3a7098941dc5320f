import json
import os
import re
import subprocess
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import kubernetes_validate
import pytest
import yaml

from cluster.jobs import true_statuses
from cluster.jobs.manifests import INDEX_ANNOTATION, RUN_ANNOTATION, job_in
from cluster.ray.environment import EXPECTED_NODES
from datamodules.storage.dataset import is_dataset
from tests.kuberay import RAY_JOB_DEFINITION
from tests.kubernetes import as_a_kubelet_would, control_plane, kubectl
from tests.processes import wait_until
from tests.sweeping import ray_nodes
from timbreworks.files import write_json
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


def test_a_ray_jobs_entrypoint_runs_its_command_on_a_head(rendered, corpus, tmp_path):
    output = tmp_path / AWKWARD
    (job,) = rendered("nodes=2", "--", "data", "prepare", corpus / "reed", "-o", output, "--layout", "flat")
    assert re.fullmatch(r"[\w .-]+", job["spec"]["entrypoint"])  # nothing for a shell to change
    variables = as_a_kubelet_would(job["spec"]["rayClusterSpec"]["headGroupSpec"]["template"])[1]
    with ray_nodes() as nodes:
        nodes.start()
        variables |= nodes.variables | {"RAY_ADDRESS": nodes.address, EXPECTED_NODES: "1"}
        subprocess.run(job["spec"]["entrypoint"], shell=True, env=variables, check=True)
    assert is_dataset(str(output))


def test_a_ray_jobs_pods_are_valid(rendered, profile):
    (job,) = rendered(*profile, "--", *SWEEP, "/data/sweep")
    cluster = job["spec"]["rayClusterSpec"]
    (workers,) = cluster["workerGroupSpecs"]
    check_pod(cluster["headGroupSpec"]["template"])
    check_pod(workers["template"])
    validate({"apiVersion": "v1", "kind": "Pod", **job["spec"]["submitterPodTemplate"]})
    assert (workers["replicas"], cluster["authOptions"]) == (1, {"mode": "token"})


def test_the_submitter_fails_with_its_head_before_kuberay_gives_up(rendered, tmp_path, monkeypatch):
    (job,) = rendered("--", *SWEEP, "/data/sweep")
    pod = job["spec"]["submitterPodTemplate"]
    probe, variables = pod["spec"]["containers"][0]["livenessProbe"], as_a_kubelet_would(pod)[1]
    seconds = probe["periodSeconds"] * probe["failureThreshold"] + probe["timeoutSeconds"]
    assert seconds + pod["spec"]["terminationGracePeriodSeconds"] <= 180
    assert (job["spec"]["submitterConfig"]["backoffLimit"], job["spec"]["backoffLimit"]) == (0, 20)

    def is_live():
        return subprocess.run(probe["exec"]["command"], env=variables, capture_output=True).returncode == 0

    monkeypatch.chdir(tmp_path)
    (tmp_path / "api").mkdir()
    (tmp_path / "api/gcs_healthz").touch()
    with HTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as head:
        variables["RAY_DASHBOARD_ADDRESS"] = f"127.0.0.1:{head.server_port}"
        threading.Thread(target=head.handle_request, daemon=True).start()
        assert is_live()
    assert not is_live()


@pytest.mark.parametrize(
    ("nodes", "words", "kind", "folder"),
    [
        (1, (*TRAIN, f"/data/{AWKWARD}"), "translator", f"/data/{AWKWARD}"),
        (1, (*SWEEP, f"/data/{AWKWARD}"), "sweep", f"/data/{AWKWARD}"),
        (1, ("data", "prepare", "/data/raw", "-o", "/data/$$set"), "prepare", "/data/$$set-job"),
        (2, ("data", "prepare", "/data/raw", "-o", "/data/set"), "parallel-prepare", "/data/set-job"),
    ],
)
def test_a_job_of_the_first_release_is_known_by_its_command(rendered, nodes, words, kind, folder):
    manifest = rendered(f"nodes={nodes}", "--", *words)[-1]
    assert manifest["metadata"]["annotations"].pop(RUN_ANNOTATION) == folder
    assert (job_in(manifest, {}).kind, job_in(manifest, {}).run_dir) == (kind, folder)
    assert job_in(manifest | {"metadata": manifest["metadata"] | {"name": "theirs"}}, {}) is None


@pytest.fixture(scope="module")
def config_file(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as file:
        yield file


@pytest.fixture
def launch(config_file, cli, profile, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(config_file))
    return lambda *words, changes=(): cli("launch", "kubernetes", "--json", *profile, *changes, "--", *words)


@pytest.fixture
def new_machine(tmp_path_factory, monkeypatch):
    """Call it to go on with an empty cache. It gives the former one."""

    def move():
        former = os.environ["TIMBREWORKS_CACHE"]
        monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path_factory.mktemp("machine")))
        return former

    monkeypatch.chdir(tmp_path_factory.mktemp("home"))
    return move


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


def test_runs_follows_a_job_on_a_real_api_server(launch, cli, new_machine, monkeypatch):
    folder = f"/data/{AWKWARD}"
    # The strictest of Kubernetes' standards, under which a faulty pod is never made.
    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
    job = launch(*TRAIN, folder).json["job"]
    first, second = live_pods(job)
    report(first, "Pending", waiting={"reason": "ImagePullBackOff"})
    assert (status(folder).state, status(folder).detail) == ("queued", "ImagePullBackOff")
    assert not launch(*TRAIN, folder).json["submitted"]
    assert launch(*TRAIN, folder, "seed=3").is_refusal("seed: 0 -> 3")
    launcher = new_machine()
    assert cli("runs", "show", folder, "--json").json["detail"] == "ImagePullBackOff"
    assert launch(*TRAIN, folder, "seed=3").is_refusal("other settings")
    assert not launch(*TRAIN, folder).json["submitted"]

    for pod in (first, second):
        report(pod, "Running", waiting=None, running={})
    for root in ([], ["/data"]):
        new_machine()
        assert re.search(f"translator +running .*{job}", cli("runs", "list", *root).out)

    lost = {"exitCode": 1, "message": "error: Rank 0 lost touch with another rank"}
    report(first, "Failed", running=None, terminated=lost)
    report(second, "Failed", running=None, terminated={"exitCode": 2, "message": "50%\nerror: No such data."})
    wait_until(lambda: status(folder).state == "failed", pause=0.2)
    assert f"Pod {second}: No such data." in cli("runs", "show", folder).out

    assert launch(*TRAIN, folder, "seed=3").json["submitted"]
    live_pods(job)
    monkeypatch.setenv("TIMBREWORKS_CACHE", launcher)  # whose record is of the job before
    assert launch(*TRAIN, folder).is_refusal("other settings")
    new_machine()
    assert cli("runs", "cancel", folder, "--json").json["status"] == "cancelled"
    assert not kubectl("get", "jobs,pods,services", f"--selector=timbreworks/job={job}", "--output=name")
    assert job not in cli("runs", "list").out

    assert launch(*TRAIN, folder).json["submitted"]
    for pod in live_pods(job):
        report(pod, "Succeeded", terminated={"exitCode": 0})
    wait_until(lambda: status(folder).state == "finished", pause=0.2)
    for _ in range(2):
        again = launch(*TRAIN, folder).json
        assert (again["status"], again["submitted"]) == ("finished", False)
        new_machine()
    assert cli("runs", "logs", folder).code == 0
    assert not RunFolder(folder).path.exists()


def test_a_ray_job_needs_kuberay_and_fits_its_definition(launch, cli, new_machine):
    assert launch(*SWEEP, "/data/sweep").is_refusal("KubeRay")
    kubectl("create", "--filename=-", given=RAY_JOB_DEFINITION)
    kubectl("wait", "--for=condition=established", "crd/rayjobs.ray.io")
    job = launch(*SWEEP, "/data/sweep").json["job"]  # the server refuses fields that are not defined
    new_machine()
    assert re.search("/data/sweep +sweep +queued", cli("runs", "list").out)

    news = {
        "status": {"jobDeploymentStatus": "Failed", "message": "Last logs:\nerror: All 16 trials failed."}
    }
    kubectl("patch", "rayjob", job, "--subresource=status", "--type=merge", f"--patch={json.dumps(news)}")
    assert (status("/data/sweep").state, status("/data/sweep").detail) == ("failed", "All 16 trials failed.")


def test_a_run_on_a_mounted_volume_is_not_taken_for_killed(launch, cli, new_machine, tmp_path):
    run = RunFolder(tmp_path / "run")
    job = launch(*TRAIN, run.path, changes=[f"mount_path={tmp_path}"]).json["job"]
    write_json(run.record_file, {"format_version": 1, "kind": "translator", "status": "running", "job": job})
    new_machine()
    assert [found["status"] for found in cli("runs", "list", tmp_path, "--json").json["runs"]] == ["queued"]
    kubectl("delete", "job", job, "--wait=false")


def test_objects_that_the_server_refuses_leave_nothing(launch, cli):
    assert launch(*TRAIN, "/data/bad", changes=["node_selector={a b: c}"]).is_refusal("a b", "profile")
    assert "tw-bad" not in kubectl("get", "services,jobs", "--output=name")
    assert cli("runs", "show", "/data/bad").is_refusal("not a run folder")

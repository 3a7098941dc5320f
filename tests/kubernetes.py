"""Kubernetes with no nodes: a real API server and Job controller on loopback, and pods run as processes."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml

from tests.processes import daemon, free_ports, wait_until


def kubectl(*words, given=None):
    ended = subprocess.run(
        ["kubectl", *words], input=given and json.dumps(given), capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@contextmanager
def control_plane(home):
    """Gives the path for KUBECONFIG."""
    needed = ("kubectl", "etcd", "kube-apiserver", "kube-controller-manager", "openssl")
    if missing := [name for name in needed if not shutil.which(name)]:
        pytest.skip(f"Kubernetes' servers are not installed: {', '.join(missing)} not found")
    client, peer, api = (f"127.0.0.1:{port}" for port in free_ports(3))
    token, key, config = secrets.token_hex(), home / "accounts.key", home / "kubeconfig"
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    (home / "tokens").write_text(f"{token},tester,1,system:masters\n")
    cluster = {"server": f"https://{api}", "insecure-skip-tls-verify": True}
    settings = {
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    config.write_text(json.dumps(settings))
    etcd = [
        *("etcd", f"--data-dir={home}/etcd", f"--listen-peer-urls=http://{peer}"),
        *(f"--listen-client-urls=http://{client}", f"--advertise-client-urls=http://{client}"),
    ]
    server = [
        *("kube-apiserver", f"--etcd-servers=http://{client}", f"--cert-dir={home}/certificates"),
        *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", f"--secure-port={api.split(':')[1]}"),
        *("--endpoint-reconciler-type=none", "--disable-admission-plugins=ServiceAccount"),
        *(f"--token-auth-file={home}/tokens", "--service-account-issuer=https://127.0.0.1"),
        *(f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"),
    ]
    controllers = [
        *("kube-controller-manager", f"--kubeconfig={config}", "--controllers=job,garbagecollector"),
        *("--leader-elect=false", "--secure-port=0"),
    ]
    ready = ["kubectl", f"--kubeconfig={config}", "get", "--raw=/readyz"]
    with ExitStack() as running:
        running.enter_context(daemon(etcd, home / "etcd.log"))
        running.enter_context(daemon(server, home / "server.log"))
        wait_until(lambda: subprocess.run(ready, capture_output=True).returncode == 0, seconds=90, pause=0.5)
        running.enter_context(daemon(controllers, home / "controllers.log"))
        yield config


def run_pods(cli, logs, *words):
    """Those of a rendered Job, together and to their end. Gives the Job's name."""
    _, job = yaml.safe_load_all(cli("launch", "kubernetes", "--dry-run", *words).out)
    port, pods = {"MASTER_PORT": str(*free_ports(1))}, []
    with ExitStack() as running:
        for index in range(job["spec"]["completions"]):
            command, variables = as_a_kubelet_would(job["spec"]["template"], index)
            pods.append(running.enter_context(daemon(command, logs / f"{index}.log", env=variables | port)))
        assert {pod.wait() for pod in pods} == {0}, (logs / "0.log").read_text()
    return job["metadata"]["name"]


def as_a_kubelet_would(pod, index=0):
    """The command and environment of a pod's container, for a process on this machine."""
    (container,) = pod["spec"]["containers"]
    variables = {}

    def expanded(text):
        return re.sub(r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], m[0]) if m[1] else "$", text)

    for entry in container["env"]:
        if "value" in entry:
            variables[entry["name"]] = expanded(entry["value"])
        else:
            assert "batch.kubernetes.io/job-completion-index" in entry["valueFrom"]["fieldRef"]["fieldPath"]
            variables[entry["name"]] = str(index)
    command = [expanded(word) for word in container.get("command", [])]
    # The image's PATH, and the Service's DNS name.
    local = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    return command, os.environ | variables | local | {"MASTER_ADDR": "127.0.0.1"}

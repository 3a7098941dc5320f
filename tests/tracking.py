"""Reading wandb's offline runs back, and a server that speaks enough of its protocol to take online ones."""

import gzip
import json
import os
import re
import subprocess
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from wandb.util import get_core_path

KEY = "5ec4e7" * 6 + "abcd"
_ARTIFACT = {
    **dict.fromkeys(["id", "digest", "createdAt"], "a"),
    **dict.fromkeys(["versionIndex", "ttlDurationSeconds", "size", "fileCount"], 1),
    **dict.fromkeys(["description", "metadata", "historyStep", "commitHash", "updatedAt"]),
    "artifactSequence": {"name": "model", "project": None},
    "artifactType": {"name": "model"},
    "state": "COMMITTED",
    "tags": [],
    "ttlIsInherited": False,
}


class OfflineRun:
    def __init__(self, folder):
        (file,) = folder.glob("*.wandb")
        quiet = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
        # What `wandb leet inspect` runs, less half a second of imports for each run.
        command = [get_core_path(), "leet", "inspect", "--no-observability", "--json"]
        command += ["--run-file", file, folder.parent]
        records = defaultdict(list)
        for record in map(json.loads, subprocess.check_output(command, env=quiet).splitlines()):
            records[record["type"]].append(record.get(record["type"]))
        self.files, self.kinds, self.run = folder / "files", set(records), records["run"][0]
        self.history = [record["item"] for record in records["history"]]
        self.config, self.summary = (
            {key: value for record in records[kind] for key, value in record.get("update", {}).items()}
            for kind in ("config", "summary")
        )
        self.artifacts = {record["type"]: record["manifest"]["contents"] for record in records["artifact"]}
        self.console = "".join(record["line"] for record in records["output_logger"])
        self.system = records["stats"]
        self.exit_code = records["exit"][0]["exit_code"]

    def media(self, key, row=-1):
        return (self.files / self.history[row][f"{key}.path"]).read_bytes()


def offline_runs(run_dir):
    """By name. A name that two runs share fails the test."""
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(OfflineRun, run_dir.glob("wandb/offline-run-*")))
    by_name = {run.run["display_name"]: run for run in runs}
    assert len(by_name) == len(runs)
    return by_name


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.history, self.console, self.system = (defaultdict(list) for _ in range(3))  # by run
        self.files, self.artifacts, self.groups, self.deleted = [], [], {}, set()
        self.answers = threading.Event()  # while it is clear, every request hangs
        self.answers.set()
        self.refuses = {}  # an HTTP status for the requests whose path or body holds these words

    def handle_error(self, request, client_address):
        """A client that has been killed is no news."""

    def graphql(self, query, given):
        operation = re.search(r"(?:query|mutation) (\w+)", query)[1]
        if operation == "Viewer":
            return {"viewer": {"id": "v", "entity": "team", "username": "user"}}
        if operation == "UpsertBucket":
            self.groups[given["name"]] = given.get("groupName")
            project = {"id": "p", "name": given["project"], "entity": {"id": "e", "name": "team"}}
            bucket = {"id": "b", "name": given["name"], "displayName": given.get("displayName")}
            return {"upsertBucket": {"bucket": bucket | {"project": project}}}
        if operation == "RunResumeStatus" and (rows := self.history.get(given["name"])):
            bucket = {"historyLineCount": len(rows), "historyTail": json.dumps([json.dumps(rows[-1])])}
            bucket |= {"summaryMetrics": "{}", "config": "{}", "eventsTail": "[]", "wandbConfig": '{"t": {}}'}
            return {"model": {"bucket": bucket | {"logLineCount": 0, "eventsLineCount": 0}}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload/{name}"} for name in given["files"]]
            return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":  # as for one that the server holds already
            self.artifacts.append(given["input"]["artifactCollectionName"])
            return {"createArtifact": {"artifact": {"id": "a", "state": "COMMITTED"}}}
        if operation == "ArtifactByID":
            return {"artifact": _ARTIFACT}
        return {"project": None}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        text = (gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body).decode()
        given = json.loads(text)
        self.server.answers.wait()
        if self._is_refused(self.path + text):
            return None
        if "UpsertBucket" in text and (name := given["variables"]["name"]) in self.server.deleted:
            message = f"run {name} was previously created and deleted; try a new run id"
            return self._reply({"errors": [{"message": message}]}, 409)
        if self.path == "/graphql":
            return self._reply({"data": self.server.graphql(given["query"], given.get("variables"))})
        run, lines = self.path.split("/")[-2], defaultdict(list)
        lines |= {name: chunk["content"] for name, chunk in given.get("files", {}).items()}
        self.server.history[run] += map(json.loads, lines["wandb-history.jsonl"])
        self.server.system[run] += map(json.loads, lines["wandb-events.jsonl"])
        self.server.console[run] += lines["output.log"]
        self._reply({})

    def do_PUT(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        if not self._is_refused(self.path):
            self.server.files.append(self.path.removeprefix("/upload/"))
            self._reply({})

    def _is_refused(self, request):
        if status := next((code for words, code in self.server.refuses.items() if words in request), None):
            self._reply({"errors": [{"message": "permission denied"}]}, status)
        return bool(status)

    def _reply(self, answer, status=200):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass


@contextmanager
def serving():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.answers.set()
            server.shutdown()

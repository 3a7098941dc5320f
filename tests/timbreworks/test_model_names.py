"""Bundled instruments, and models on a hub."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import timbreworks
from cluster import train
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import melody
from timbreworks.model_names import INSTRUMENTS
from timbreworks.runs.model_file import read_weights

COMMIT = "1" * 40
RESOLVE = """
import sys
from pathlib import Path
from timbreworks import InputError
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import melody
from timbreworks.model_names import model_path
for name in sys.argv[1:]:
    try:
        print(model_path(Path(name)))
    except InputError as error:
        print(error)
"""


def test_each_instrument_is_small_credited_and_listed(cli):
    listed = {model["name"]: model for model in cli("models", "--json").json["models"]}
    assert listed.keys() >= {"saxophone", "violin", "trumpet", "flute"}
    for model in listed.values():
        assert model["bytes"] < 2e6 and model["sample_rate"] == 44100 and "Brosowsky" in model["credits"]
        assert 0 < model["figures"]["pitch_kept"] <= 1
    assert "G3 to C7" in cli("models").out


def test_each_instrument_has_the_partials_of_its_own_notes(recordings):
    def partials(clip, hertz):
        power = np.abs(np.fft.rfft(clip.samples[22050:66150] * np.hanning(44100))) ** 2
        found = np.array(
            [power[round((k - 0.5) * hertz) : round((k + 0.5) * hertz)].sum() for k in range(1, 13)]
        )
        return 10 * np.log10(found / found.sum())

    for name, pitch in {"saxophone": 68, "violin": 69, "trumpet": 70, "flute": 69}.items():
        hertz, content = 440 * 2 ** ((pitch - 69) / 12), melody("reed", [pitch], [8]).at_rate(44100)
        real = partials(read_clip(next(recordings.glob(f"notes/{name}/*_0{pitch}_*"))), hertz)
        made = {other: timbreworks.load(other).resynth(content, sample_rate=44100) for other in INSTRUMENTS}
        errors = {other: np.abs(partials(clip, hertz) - real).mean() for other, clip in made.items()}
        assert min(errors, key=errors.get) == name, errors


def test_a_path_that_exists_wins_over_a_name(timbre_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert timbreworks.load("flute").pitch_range == pytest.approx((60, 96), abs=0.5)
    shutil.copytree(timbre_run, "flute")
    assert timbreworks.load("flute").pitch_range == timbreworks.load(timbre_run).pitch_range


def test_training_can_start_from_an_instrument(pair, tmp_path):
    brief = {"trainer.max_steps": 1, "data.batch_size": 2, "optim.lr": 1e-9, "trainer.init_from": "trumpet"}
    train("timbre", pair[1], tmp_path, **brief)
    first, trained = (read_weights(path)["lstm.weight_hh_l0"] for path in (INSTRUMENTS["trumpet"], tmp_path))
    assert (first - trained).abs().max() < 1e-6


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        repositories = {"ann/sax": "model.safetensors", "ann/reed": "reed.safetensors"}
        files = {
            f"/{name}/resolve/{at}/{file}"
            for name, file in repositories.items()
            for at in ("main", "v1", COMMIT)
        }
        body, headers = b"", {"X-Error-Code": "EntryNotFound" if "/ann/" in self.path else "RepoNotFound"}
        if self.path in files:
            body = INSTRUMENTS["saxophone"].read_bytes()
        elif self.path.startswith("/api/models/ann/reed/tree/"):
            body = json.dumps(
                [{"type": "file", "path": "reed.safetensors", "size": 1, "oid": COMMIT}]
            ).encode()
        self.send_response(200 if body else 404)
        headers = {"ETag": f'"{hashlib.sha1(body).hexdigest()}"'} if body else headers
        for name, value in (headers | {"X-Repo-Commit": COMMIT, "Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())


def test_a_hub_model_is_downloaded_on_request(tmp_path):
    names = [
        "hub:ann/sax",
        "hub:ann/reed",
        "hub:ann/reed/reed.safetensors@v1",
        "hub:bo/none",
        "hub:ann/sax/x.pkl",
    ]
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        own = {
            name: value
            for name, value in os.environ.items()
            if not name.lower().endswith("_proxy") and name[:3] != "HF_"
        }
        own |= {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(tmp_path)}
        try:
            printed = subprocess.check_output([sys.executable, "-c", RESOLVE, *names], env=own, text=True)
        finally:
            server.shutdown()
    *paths, missing, pickled = printed.splitlines()
    assert [timbreworks.load(path).pitch_range for path in paths] == 3 * [
        timbreworks.load("saxophone").pitch_range
    ]
    assert "Cannot download hub:bo/none" in missing and "names no model" in pickled

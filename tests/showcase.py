"""A folder with a run for each of the dashboard's views. Its figures are made up, so that tests know them."""

import json
import shutil
from pathlib import Path

import numpy as np

from tests.stored_runs import HOSTILE, amend, finished, save_audio
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.files import write_json, write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, TrialStore

BEGAN = 1_800_000_000
RATES, SEEDS = (0.0001, 0.001, 0.01), (0, 1, 2)
LONG_STEPS, SPIKE_STEP = 6000, 4321
LOG_LINES = 3000


def write_showcase(root, dataset):
    plain = finished(root / HOSTILE, played_on="reed", **{"optim.lr": 0.5})
    shutil.copytree(dataset, root / "data")
    amend(root / "data/dataset.json", skipped=[{"file": HOSTILE, "reason": "is empty"}])
    released = Path(__file__).parent / "released/samples-1/runs"
    shutil.copytree(released, root / "released", ignore=shutil.ignore_patterns("job", "listening-tests"))
    for place, rate in enumerate(RATES):
        for seed in SEEDS:
            _seeded(_copy(plain, root / f"grid/lr-{rate}-seed-{seed}"), place, seed)
    _crashed(_copy(plain, root / "crashed", kind="mine:Denoiser", status="failed", world_size=2))
    _classifier(_copy(plain, root / "classifier", kind="classifier", dataset="../data"), root / "data")
    _translator(_copy(plain, root / "translator", kind="translator"))
    _sweep(_copy(plain, root / "sweep", kind="sweep"), plain.media / "step-000000010")
    return root


def write_lines(path, rows):
    write_text(path, "".join(json.dumps({"format_version": 1} | row) + "\n" for row in rows))


def _copy(run, folder, **record):
    shutil.copytree(run.path, folder, ignore=shutil.ignore_patterns("media", "events"))
    amend(folder / "run.json", **record)
    return RunFolder(folder)


def _seeded(run, place, seed):
    """Its last val_loss is 1 + place + seed / 10. A step takes 0.1 s."""
    settings = run.config_file.read_text().replace("lr: 0.5", f"lr: {RATES[place]}")
    settings = settings.replace("max_steps: 10\n", f"max_steps: {LONG_STEPS}\n")
    run.config_file.write_text(settings.replace("seed: 0", f"seed: {seed}", 1))
    steps = np.arange(1, LONG_STEPS + 1)
    level = 1 + place + seed / 10 + 3 * (1 - steps / LONG_STEPS) ** 4
    loss = level + 0.3 * (-1) ** steps + 4 * (steps == SPIKE_STEP) * (seed == 0)
    run.metrics.replace(
        {"step": step, "loss": round(value, 4)} | ({} if step % 500 else {"val_loss": round(mean, 4)})
        for step, value, mean in zip(steps.tolist(), loss.tolist(), level.tolist(), strict=True)
    )
    write_lines(
        run.system / "rank-0.jsonl", [{"time": BEGAN + n / 10, "rank": 0, "step": n} for n in (0, LONG_STEPS)]
    )
    if seed == 0:
        save_audio(run, LONG_STEPS, "reed")


def _crashed(run):
    """It is preempted, loses its node, and then fails on rank 1, which waits for data."""
    amend(run.record_file, error="Rank 0 lost touch with another rank: gloo")
    first = [
        (0, "start", {}),
        *((100 * n, "checkpoint", {"step": 100 * n}) for n in range(1, 6)),
        (510, "preemption", {"message": "Stopped by SIGUSR1 at step 500 of 2000."}),
        (700, "requeue", {"message": "Slurm job 12, attempt 2"}),
        (710, "start", {}),
        *((800 + n, "skip", {"step": 590 + n, "message": "fp16 overflowed"}) for n in range(3)),
        (1200, "requeue", {"message": "Slurm job 12, attempt 3"}),
        (1210, "start", {}),
        (1499, "failure", {"rank": 0, "message": "RuntimeError: gloo", "lost_another_rank": True}),
        (1503, "failure", {"message": "Rank 0 lost touch with another rank: RuntimeError: gloo"}),
    ]
    error = {"rank": 1, "step": 790, "message": f"ValueError: {HOSTILE}"}
    error["traceback"] = f'Traceback (most recent call last):\n  File "mine.py", line 7\n{error["message"]}'
    for node, events in (("n1", first), ("n2", [(1500, "failure", error)])):
        rows = [{"time": BEGAN + time, "event": kind, "node": node} | more for time, kind, more in events]
        write_lines(run.events / f"{node}.jsonl", rows)
    for rank in (0, 1):
        rows = []
        for start, end, step in ((0, 510, 0), (710, 1000, 500), (1210, 1500, 500)):
            for time in range(start, end + 1, 10):
                measures = {"clips_per_second": 60 + time % 7, "data_wait_share": 0.02 + 0.4 * rank}
                measures |= {"cpu_percent": 180 + 90 * rank + time % 11, "memory_mb": 2000 + time - start}
                measures |= {"gpu_percent": 55 - 20 * rank + time % 3, "gpu_memory_mb": 9000}
                place = {
                    "time": BEGAN + time,
                    "rank": rank,
                    "node": f"n{rank + 1}",
                    "step": step + time - start,
                }
                rows.append(place | (measures if time > start else {}))
        write_lines(run.system / f"rank-{rank}.jsonl", rows)
    lines = [f"warning: {HOSTILE}", *(f"Training: step {step}" for step in range(1, LOG_LINES))]
    run.log_file.write_text("\n".join(lines) + "\n")


def _classifier(run, dataset):
    """It takes two clips of the second class for the first."""
    description = json.loads((dataset / "dataset.json").read_text())
    amend(run.record_file, dataset_fingerprint=description["fingerprint"])
    classes, items = (
        description["classes"],
        map(json.loads, (dataset / "index.jsonl").read_text().splitlines()),
    )
    mistaken = [item for item in items if item["label"] == classes[1]][:2]
    counts = [[0, 0, 5], [1, 0, 2], [1, 1, 3], [2, 1, 1], *([n, n, 4] for n in range(2, len(classes)))]
    clips = [
        {"key": item["key"], "source": item["source"], "true": 1, "predicted": 0, "confidence": 0.9}
        for item in mistaken
    ]
    matrix = {"step": 10, "classes": [*classes[:-1], HOSTILE], "counts": counts, "clips": clips}
    write_json(run.media / "validation-confusion.json", {"format_version": 1} | matrix)


def _translator(run):
    for source, pitches in (("flute", [72, 76]), ("reed", [57, 64])):
        write_clip(run.media / f"step-000000010/{source}.wav", melody(source, pitches, [2, 2]))
        for target in {"drum", "flute", "reed"} - {source}:
            write_clip(
                run.media / f"step-000000010/{source}-to-{target}.wav", melody(target, pitches, [2, 2])
            )


def _sweep(run, audio):
    """Trials of a minute each, two at a time on n1 and one on n2."""
    space = "{optim.lr: [{loguniform: [0.0001, 0.1]}], optim.name: [{choice: [adam, sgd]}]}"
    run.config_file.write_text(f"{{task: timbre, trials: 9, data: d, space: {space}}}")
    store, scores = TrialStore(run.path), [0.2, 0.5, None, 0.4, 0.1, None, 0.8, None, 0.6]
    for number, score in enumerate(scores, 1):
        settings = {"optim.lr": 10 ** (-number / 3 - 1), "optim.name": ("adam", "sgd")[number % 2]}
        trial = Trial(number, settings, "failed", seconds=60, node=("n1", "n1", "n2")[number % 3])
        trial.started = BEGAN + 61 * ((number - 1) // 3) + number
        trial.ended = trial.started + 60
        if score:
            trial.status = "pruned" if number == 5 else "finished"
            trial.scores = {"score": score, "training_seconds": 40 + 20 * score + number}
            shutil.copytree(audio, store.folder(number))
            (store.folder(number) / "reconstruction.wav").rename(store.folder(number) / "audio.wav")
        else:
            trial.error = f"ValueError: {HOSTILE}" if number == 3 else "CUDA out of memory"
        store.write(trial)
    run.metrics.replace({"step": number, "score": score} for number, score in enumerate(scores, 1))
    outcome = {"preset": {"score": 0.3}, "best": {"score": 0.7}, "gain": 0.4, "standard_error": 0.1}
    store.write_held_out(7, "fingerprint", outcome | {"carries_over": True})
    for name, file in (("preset", "original.wav"), ("best", "reconstruction.wav")):
        (store.held_out_folder / name).mkdir()
        shutil.copy(audio / file, store.held_out_folder / name / "audio.wav")

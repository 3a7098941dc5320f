"""`start_from`: what a sweep takes over from an earlier one."""

from dataclasses import replace
from typing import Any

from sweeps.specs.space import Settings
from sweeps.tasks.base import SweepTask
from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import EarlierTrials, Trial, TrialStore
from timbreworks.settings import Schema, flatten, read_yaml

_LEADERS = 3  # where the earlier scores say less, more than the winner is worth a try


def check_earlier(task: SweepTask, run: RunFolder) -> None:
    """A sweep that has its copy no longer needs the folder."""
    if not task.config.start_from or TrialStore(run.path).read_earlier().source == task.config.start_from:
        return
    source = RunFolder(task.config.start_from)
    if source.path.resolve() == run.path.resolve():
        raise InputError("start_from is this sweep's own folder. To extend a sweep, raise trials.")
    try:
        found = read_yaml(source.config_file)["task"] if source.has_begun("sweep") else None
    except InputError as error:
        raise InputError(f"start_from: {error}") from None
    if found != task.config.task:
        held = f"holds a sweep of {found}" if found else "holds no sweep"
        raise InputError(f"start_from: {source.path} {held}. Name the folder of a {task.config.task} sweep.")
    if not any(
        t.score is not None and task.space.contains(t.settings) for t, _ in _within_the_space(task, source)
    ):
        raise InputError(
            f"start_from: no finished trial of {source.path} lies within this space. Widen the space."
        )


def keep_earlier(task: SweepTask, run: RunFolder, fingerprint: str) -> None:
    """Copies what is of use, so that the sweep continues alike whatever becomes of the earlier one."""
    records = TrialStore(run.path)
    if not task.config.start_from or records.read_earlier().source == task.config.start_from:
        return
    source = RunFolder(task.config.start_from)
    trials, stored, own = _within_the_space(task, source), _stored(task, source), flatten(task.config)
    is_scored_alike = source.record().get("dataset_fingerprint") == fingerprint and all(
        stored.get(key) == own[key] for key in ("objective", "score_version", "seconds") if key in own
    )
    known = [trial for trial, is_same_job in trials if is_scored_alike and is_same_job]
    if any(stored[key] != own[key] for key in ("scheduler", "objectives", "asha.rungs", "asha.reduction")):
        known = [replace(t, rung_scores=[], rung_objectives=[]) for t in known if t.status != "pruned"]
    finished = sorted((t for t, _ in trials if t.score is not None), key=lambda t: t.rank_key, reverse=True)
    leaders = [trial.settings for trial in finished[: 1 if len(known) > _LEADERS else _LEADERS]]
    leaders = list({repr(one): one for one in leaders if one != task.space.start}.values())
    records.write_earlier(EarlierTrials(task.config.start_from, known, leaders))
    log.info(
        "From %s: the settings of its best %d run first, and the search knows %d of its trials.%s",
        source.path,
        len(leaders),
        len(known),
        "" if known else " With other data, scores or base, theirs are not comparable.",
    )


def _stored(task: SweepTask, source: RunFolder) -> dict[str, Any]:
    """Its settings by dotted key. Nothing that they name is imported."""
    return flatten(Schema(task.config_type).stored(source.config_file))


def _within_the_space(task: SweepTask, source: RunFolder) -> list[tuple[Trial, bool]]:
    """Its ended trials, with this space's settings, and whether those make the very job that it ran."""
    stored, fields = _stored(task, source), task.job.fields
    base, own_base = {key: stored[f"base.{key}"] for key in fields}, flatten(task.config.base)
    found = []
    for number, trial in TrialStore(source.path).read_all().items():
        values: Settings = base | trial.settings
        settings = task.space.draw(lambda rule, values=values: values[rule.key])  # type: ignore[misc]
        if trial.has_ended and (settings == task.space.start or task.space.contains(settings)):
            job = own_base | settings
            is_same = all(job[key] == values[key] for key in fields if fields[key].role != "placement")
            found.append((replace(trial, trial=-number, settings=settings), is_same))
    return found

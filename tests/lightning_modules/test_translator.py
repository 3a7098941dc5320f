import copy
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import timbreworks
from cluster import train
from datamodules.loading.augmentation import detuned
from datamodules.storage.dataset import Dataset
from lightning_modules.checkpoints import checkpoint_path, read_checkpoint
from lightning_modules.optimisers import learning_rate
from lightning_modules.tasks import TASKS
from lightning_modules.translator.line_up import LineUp
from lightning_modules.translator.pitch_guide import PitchGuide
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.audio import mu_law
from timbreworks.audio.level import WORKING_RMS, at_rms
from timbreworks.audio.pitch import frame_pitches
from timbreworks.audio.read import read_clip
from timbreworks.audio.stft import Stft
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.audio.write import write_clip
from timbreworks.models.wavenet import TranslatorModelConfig, TranslatorNetwork
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_weights
from timbreworks.trained.translator import describe_translator

build = TASKS["translator"].build
BRIEF = {
    "trainer.max_steps": 4,
    "data.domains": "flute,reed,drum",
    "validate_pitch": False,
    "data.validation_clips": 1,
}
RELEASED_RUN = Path(__file__).parents[1] / "released/samples-1/runs/translator"
AUTOREGRESSIVE = {"model.design": "autoregressive", "model.latents": 16, "data.seconds": 0.1}
UNDISTURBED = {"augment.input_noise": 0, "augment.input_decoy": 0, "augment.input_gain_db": 0}


@pytest.fixture
def fit(dataset, tmp_path):
    def run(name="run", data=dataset, preset="tiny", **settings):
        train("translator", data, tmp_path / name, preset=preset, **BRIEF | settings)
        return RunFolder(tmp_path / name)

    return run


def test_a_run_logs_each_domain_the_confusion_and_translations(translator_run):
    run = RunFolder(translator_run)
    rows = list(run.metrics.rows())
    assert [key for row in rows[:4] for key in row if "/" in key] == [
        f"loss/{name}" for name in ("flute", "reed", "drum", "flute")
    ]
    assert all(0 <= row["confusion_accuracy"] <= 1 for row in rows)
    assert {"val_loss/flute", "val_loss/drum", "val_pitch"} <= rows[-1].keys()
    assert rows[-1]["val_loss"] < rows[19]["val_loss"]
    media = run.media / "step-000000020"
    assert len(list(media.glob("*-to-*.wav"))) == 9 and read_clip(media / "2-drum-to-flute.wav").seconds > 0.5
    assert [path.stem for path in TASKS["translator"].audio_example(media)] == ["0-flute", "0-flute-to-drum"]


def test_the_paper_preset_has_the_published_sizes_and_no_aids():
    config = TRANSLATOR.resolve("paper")
    model = TranslatorNetwork(config.model, 1)
    millions = [sum(map(torch.numel, part.parameters())) / 1e6 for part in (model.encoder, model.decoders)]
    assert config.model.receptive_field == 4093 and millions == pytest.approx([2.0, 4.7], abs=0.05)
    assert not any([config.guide_weight, config.validate_pitch, config.model.frame_units])
    assert not any([config.model.denoise, config.model.linear_input]) and config.optim.name == "adamw"
    assert [name for name, value in vars(config.augment).items() if value] == ["detune_semitones"]
    assert learning_rate(config.optim, 200_000, 200_000) == pytest.approx(1e-3 * 0.98**19)
    torch.testing.assert_close(model.decoder(0).inputs, torch.linspace(-1, 1, 256))


@pytest.mark.parametrize("aid", UNDISTURBED)
def test_each_aid_disturbs_the_decoders_past_and_never_its_target(dataset, aid):
    def examples(settings):
        config = TRANSLATOR.resolve("tiny", None, BRIEF | AUTOREGRESSIVE | UNDISTURBED | settings)
        return build(config, Dataset(str(dataset)), True)[1].batch(1)

    plain, aided = examples({}), examples({aid: 1})
    assert torch.equal(plain["past"], plain["wave"]) and torch.equal(aided["wave"], plain["wave"])
    assert 0 < (aided["past"] - aided["wave"]).std() < 2 * aided["wave"].std()


def test_the_guide_wants_one_latent_for_one_pitch_whatever_the_timbre():
    def wanted(*notes):
        wave = sum(melody(name, [pitch], [4]).at_rate(8000)[1000:4000] for name, pitch in notes)
        return PitchGuide(TranslatorModelConfig(8000, 200)).wanted(
            torch.from_numpy(at_rms(wave, WORKING_RMS))[None]
        )[0, 7]

    flute, reed = wanted(("flute", 55)), wanted(("reed", 55))
    torch.testing.assert_close(flute[1:], reed[1:], atol=0.1, rtol=0)
    torch.testing.assert_close(reed[1:], torch.tensor([-0.5, *np.eye(12)[7].tolist()]), atol=0.1, rtol=0)
    assert set(wanted(("flute", 60), ("flute", 66))[2:].topk(2).indices.tolist()) == {0, 6}


NARROW = {
    "model.encoder.channels": 4,
    "model.decoder.channels": 4,
    "data.seconds": 0.3,
    "data.validation_clips": 1,
}


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("small", {}),
        ("autoregressive", {}),
        ("paper", NARROW),
        ("tiny", {"confusion.weight": 0, "augment.detune_semitones": 0}),
    ],
)
def test_every_preset_and_ablation_is_trained_and_translates(fit, preset, settings):
    run = fit(
        preset=preset,
        **settings | {"trainer.max_steps": 2, "data.batch_size": 2, "data.domains": "flute,reed"},
    )
    assert ("confusion_loss" in next(iter(run.metrics.rows()))) == ("confusion.weight" not in settings)
    assert len(timbreworks.load(run.path).translate(melody("flute", [60], [1]), "reed").samples) == 5512


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "trainer.accumulate": 2,
            "recompute": True,
            "optim.clip_value": 0.01,
            "confusion.scheduled": False,
            "optim.schedule": "stepped",
            "optim.decay": 0.5,
            "optim.decay_every": 1,
        },
    ],
)
def test_a_step_equals_the_papers_two_passes(fit, dataset, settings):
    plain = AUTOREGRESSIVE | UNDISTURBED | {"guide_weight": 0, "augment.latent_noise": 0}
    plain |= {"confusion.weight": 0.5, "optim.warmup_steps": 0}
    plain |= {"optim.name": "adadelta", "optim.lr": 1}  # Adam's first steps would hide a gradient's size
    module, data = build(TRANSLATOR.resolve("tiny", None, BRIEF | plain), Dataset(str(dataset)), True)
    model, confusion = copy.deepcopy(module.model), copy.deepcopy(module.confusion)
    optimizers = {part: torch.optim.Adadelta(part.parameters(), 1, 0.95) for part in (model, confusion)}

    def optimise(part, loss):
        optimizers[part].zero_grad()
        loss.backward()
        if settings:  # the authors' code clips by value, and decays the autoencoder's rate alone
            torch.nn.utils.clip_grad_value_(part.parameters(), 0.01)
            optimizers[model].param_groups[0]["lr"] = 0.5 ** (step - 1)
        else:
            torch.nn.utils.clip_grad_norm_(part.parameters(), 1)
        optimizers[part].step()

    for step in range(1, 5):
        batch = data.batch(step)
        heard, codes = mu_law.to_values(mu_law.to_codes(batch["augmented"])), mu_law.to_codes(batch["wave"])
        domains = torch.full((4,), batch["domain"])
        optimise(confusion, F.cross_entropy(confusion(model.encoder(heard)), domains))
        latents, decoder = model.encoder(heard), model.decoder((step - 1) % 3)
        nll = F.cross_entropy(decoder(codes, latents).mT, codes)
        optimise(model, nll - 0.5 * F.cross_entropy(confusion(latents), domains))
    torch.testing.assert_close(
        read_weights(fit(**plain | settings).path), model.state_dict(), atol=2e-5, rtol=0
    )


def test_silent_voices_change_no_loss_and_the_confusion_reaches_the_encoder(dataset):
    module, data = build(TRANSLATOR.resolve("tiny", None, BRIEF), Dataset(str(dataset)), True)
    batch = data.batch(2)
    padded = batch | {name: F.pad(batch[name], (0, 0, 0, 0, 0, 2)) for name in ("voices", "latent_noise")}
    torch.testing.assert_close(module.compute_losses(padded), module.compute_losses(batch))

    def gradient(weight):
        module.config.confusion.weight = weight
        return torch.autograd.grad(
            module.compute_losses(batch)["loss"].sum(), module.model.encoder.network.last.bias
        )[0]

    assert not torch.allclose(gradient(0), gradient(100))
    assert module(batch["wave"]).shape == batch["wave"].shape


def test_a_domain_is_added_to_a_released_run_with_no_word_of_its_design(fit, corpus):
    run = fit(
        data=corpus / "bell",
        preset=None,
        add_to=RELEASED_RUN,
        **{"data.domains": "bell", "trainer.max_steps": 1},
    )
    assert describe_translator(run.path) == (describe_translator(RELEASED_RUN)[0], ["flute", "reed", "bell"])


@pytest.mark.parametrize(("clips", "expected"), [(2, (0, 0)), (16, (0, 34)), (64, (30, 40))])
def test_only_as_many_layers_are_recomputed_as_a_v100_needs(clips, expected):
    model = TRANSLATOR.resolve("paper").model
    assert model.layers_to_recompute(2 * 16000 * clips, 0.6 * 16e9) == pytest.approx(expected, abs=6)


@pytest.mark.parametrize("preset", ["tiny", "small", "paper"])
@pytest.mark.parametrize("kind", TASKS)
def test_every_preset_takes_eight_devices(kind, preset):
    assert TASKS[kind].schema.resolve(preset, None, {"trainer.devices": 8}).trainer.ranks == 8


def test_unused_decoders_do_not_move(fit):
    before = read_weights(fit(**{"optim.weight_decay": 0.1}).path)
    after = read_weights(fit(**{"optim.weight_decay": 0.1, "trainer.max_steps": 5}).path)
    moved = [name for name in before if not torch.equal(before[name], after[name])]
    assert {name[:10] for name in moved if name.startswith("decoders")} == {"decoders.1"}


@pytest.mark.parametrize("accelerator", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_fp16_resumes_exactly_with_both_optimisers(fit, accelerator):
    half = {
        "trainer.precision": "fp16",
        "trainer.accelerator": accelerator,
        "trainer.deterministic": True,
        "trainer.accumulate": 2,
    }
    whole = fit("whole", **half | {"trainer.max_steps": 6})
    fit("resumed", **half | {"trainer.max_steps": 4})
    assert (
        fit("resumed", **half | {"trainer.max_steps": 6}).model_file.read_bytes()
        == whole.model_file.read_bytes()
    )
    checkpoint = read_checkpoint(checkpoint_path(whole.checkpoints, 6))
    assert [bool(optimizer["state"]) for optimizer in checkpoint["optimizer_states"]] == [True, True]
    assert checkpoint["MixedPrecision"]["scale"] > 1


def test_unequal_domains_are_visited_evenly(corpus, tmp_path, fit):
    shutil.copytree(corpus / "reed", tmp_path / "data" / "no")
    write_clip(
        tmp_path / "data" / "010 a:b" / "one.wav", melody("flute", [60], [0.2])
    )  # shorter than a segment
    run = fit(data=tmp_path / "data", **{"data.domains": None, "trainer.max_steps": 10})
    visits = Counter(key for row in run.metrics.rows() for key in row if key.startswith("loss/"))
    assert visits == {"loss/no": 5, "loss/010 a:b": 5}


def test_a_new_domain_leaves_the_encoder_and_the_old_decoders_as_they_were(fit, cli, translator_run, corpus):
    adding = {"add_to": translator_run, "optim.weight_decay": 0.1, "validate_pitch": True}
    run = fit(**adding | {"data.domains": None})
    old, new = read_weights(translator_run), read_weights(run.path)
    assert timbreworks.load(run.path).domains == ["flute", "reed", "drum", "bell"]
    assert all(torch.equal(old[name], new[name]) for name in old)
    assert not torch.equal(new["decoders.3.network.last.weight"], new["decoders.0.network.last.weight"])

    lone = fit("lone", data=corpus / "bell", **adding | {"data.domains": "chimes"})
    assert cli("evaluate", lone.path, "--json").json["domain_loss"]["chimes"] > 0
    for settings, cause in [
        ({"data.domains": "reed"}, "already has 'reed'"),
        ({"data.domains": "bell", "model.latents": 20}, "model.latents: 4 -> 20"),
        ({"data.domains": None, "data": corpus / "bell"}, "data.domains=NAME"),
    ]:
        with pytest.raises(timbreworks.InputError, match=cause):
            fit("refused", **adding | settings)


def test_what_cannot_train_is_refused_at_the_start(cli, corpus, tmp_path):
    data = tmp_path / "data"
    command = ("train", "translator", "--data", data, "--run-dir", tmp_path / "run", "--preset", "tiny")
    shutil.copytree(corpus / "reed", data / "reed")
    assert cli(*command).is_refusal("at least two domains")
    shutil.copytree(corpus / "flute", data / "flute")
    assert cli(*command, "data.domains=flute").is_refusal("at least two domains")
    assert cli(*command, "data.domains=flute,red").is_refusal("Did you mean 'reed'")
    assert cli(*command, "model.design=autoregressive", "model.decoder.layers=10").is_refusal(
        "receptive field of 1024", "0.275"
    )
    assert cli(*command, "model.design=autoregressive").is_refusal("guide_weight=0")
    assert cli(*command, "model.authors_code=true").is_refusal("--preset paper")
    (data / "harp").mkdir()
    assert cli(*command).is_refusal("'harp' is empty")
    (data / "harp" / "broken.wav").write_text("no audio")
    assert cli(*command).is_refusal("'harp' is empty")
    shutil.rmtree(data / "harp")
    assert cli(*command, "trainer.max_steps=1").code == 0


def test_a_lone_sub_folder_names_the_domain_to_add(cli, translator_run, corpus, tmp_path):
    shutil.copytree(corpus / "bell", tmp_path / "more" / "bell")
    command = ("train", "translator", "--data", tmp_path / "more", "--run-dir", tmp_path / "wider")
    words = ("--preset", "tiny", "trainer.max_steps=1", "validate_pitch=false", f"add_to={translator_run}")
    assert cli(*command, *words).code == 0
    assert describe_translator(tmp_path / "wider")[1] == ["flute", "reed", "drum", "bell"]


def test_detuning_shifts_one_part_by_up_to_half_a_semitone():
    tone, stft, shifts = (
        np.sin(2 * np.pi * 440 * np.arange(16000) / 16000).astype(np.float32),
        Stft(2048, 1, 1024),
        [],
    )
    for seed in range(20):
        changed = detuned(tone, 16000, 0.5, np.random.default_rng(seed))
        first, last = np.flatnonzero(changed != tone)[[0, -1]]
        assert 3990 <= last - first <= 8000
        shifts.append(
            float(frame_pitches(stft(torch.from_numpy(changed), first + 900, first + 901).T, stft, 16000))
            - 69
        )
    assert -0.52 < min(shifts) < -0.3 and 0.3 < max(shifts) < 0.52
    assert detuned(tone, 16000, 0, np.random.default_rng(0)) is tone


def test_evaluate_gives_the_papers_measures(cli, translator_run, trained_run, corpus, tmp_path):
    report = cli("evaluate", translator_run, "--json").json
    assert report["split"] == "test" and len(report["directions"]) == 6
    assert 0 < report["ncc"] <= 1 and 0 < report["dtw"] <= 1 and 0 <= report["heard_as_target"] <= 1
    assert report["classifier_accuracy"] > 0.5 and 0 < report["loss"] < 6
    assert (translator_run / "media" / "evaluation.png").exists()
    assert [Path(figure).name for figure in report["figures"] if Path(figure).exists()] == [
        "evaluation-embeddings.png"
    ]

    write_clip(tmp_path / "whistle.wav", random_melody("bell", 3, seed=50))
    options = ("--data", tmp_path / "whistle.wav", "--classifier", trained_run, "--notes", corpus)
    other = cli("evaluate", translator_run, *options, "--json").json
    assert other["loss"] is None and [row["to"] for row in other["directions"]] == ["flute", "reed", "drum"]
    assert (
        other["embedding_similarity"]["pairs"] > 10 and -1 <= other["embedding_similarity"]["same_pitch"] <= 1
    )
    own, _, across = other["embedding_matrices"][:3]
    assert np.diagonal(own["cosines"]).max() == 1 and across["rows"] == own["rows"] != across["columns"]
    assert np.shape(across["cosines"]) == (len(across["row_pitches"]), len(across["column_pitches"]))
    released = shutil.copytree(RELEASED_RUN, tmp_path / "old")
    assert cli("evaluate", translator_run, "--classifier", translator_run).is_refusal("Name a classifier run")
    for number in range(4):
        name = ("flute", "reed")[number % 2]
        write_clip(tmp_path / "both" / name / f"{number}.wav", melody(name, [60 + number], [1]))
    said = cli("evaluate", released, "--data", tmp_path / "both").out
    assert all(words in said for words in ("Heard as the target", "nats a sample", "evaluation-line-up.png"))


def test_the_line_up_counts_the_version_that_is_most_like_its_own_domain():
    real = [(melody(name, [pitch], [2]), name) for name in ("flute", "reed") for pitch in (60, 61)]
    line_up, drum = LineUp(real, ["flute", "reed"]), melody("drum", [60], [2])
    line_up.judge(drum, "drum", {"flute": drum, "reed": drum})
    assert line_up.counts is None
    line_up.judge(*real[0], {"flute": drum, "reed": real[2][0]})
    line_up.judge(*real[2], {"flute": drum, "reed": real[3][0]})
    assert line_up.counts.tolist() == [[0, 1], [0, 1]]

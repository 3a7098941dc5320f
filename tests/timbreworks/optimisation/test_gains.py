import itertools
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import timbreworks
from timbreworks import InputError
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.pitch import pitch_track
from timbreworks.audio.read import read_clip
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.memo import Memo
from timbreworks.optimisation.config import TRANSFER, MosaicConfig, NotesConfig
from timbreworks.optimisation.gains import engine, sampler
from timbreworks.optimisation.gains.bands import MelBands
from timbreworks.optimisation.gains.mosaic import Analysis, Mosaic
from timbreworks.optimisation.jobs import transfer_clip
from timbreworks.transcription import notes
from timbreworks.transcription.performance import analyse_performance

CONTENT = melody("flute", [60, 67, 64, 72, 62], [1, 2, 1, 3, 1])
STYLE = random_melody("reed", 5, seed=3)


@pytest.fixture(scope="module")
def excerpt(recording):
    def read(pattern, seconds=3, start=0):
        clip = read_clip(recording(pattern))
        first = start * clip.sample_rate
        return Clip(clip.samples[first : first + seconds * clip.sample_rate], clip.sample_rate)

    return read


def track(clip):
    return pitch_track(Stream.of(Clip(at_rate_and_rms(clip, 22050, WORKING_RMS), 22050)))


def treble_db(clip):
    power = np.abs(np.fft.rfft(clip.samples * np.hanning(len(clip.samples)))) ** 2
    is_treble = np.fft.rfftfreq(len(clip.samples), 1 / clip.sample_rate) > 12000
    return 10 * np.log10(power[is_treble].sum() / power.sum())


def test_a_sung_melody_keeps_its_pitch_and_octave_on_a_violin(excerpt):
    singer, violin = excerpt("phrases/singing-female.flac"), excerpt("music/violin/*mov7*", 4, 20)
    result = timbreworks.transfer(singer, violin)
    wanted, found = track(singer), track(result)
    assert np.mean(np.abs(found - wanted)[~np.isnan(wanted)] < 0.5) > 0.85
    assert timbreworks.score(result, singer, violin, version=1).style_score > 0.4
    assert result.scores.notes > 0.6 and result.scores.smoothness > 0.5
    assert result.losses[0][-1] < 0.8 * result.losses[0][0]


def test_chords_keep_more_notes_than_with_the_matched_start(excerpt):
    piano, saxophone = excerpt("music/piano/bach*", 3, 30), excerpt("phrases/sax-phrase.flac", 4)
    default = timbreworks.transfer(piano, saxophone)
    matched = timbreworks.transfer(piano, saxophone, preset="tiny", start="matched").scores
    assert default.scores.notes > 0.55 and default.scores.notes > matched.notes + 0.2
    assert timbreworks.score(default, piano, saxophone, version=1).style_score > 0.1


@pytest.mark.parametrize("content", ["phrases/loop_compus.flac", "clips/speech-female.ogg", "esc10/002*/1-*"])
def test_drums_speech_and_rain_start_from_a_mosaic_and_keep_their_rhythm(excerpt, caplog, content):
    with caplog.at_level("INFO", "timbreworks"):
        scores = timbreworks.transfer(excerpt(content), excerpt("clips/trumpet.ogg"), preset="tiny").scores
    assert "a mosaic" in caplog.text and scores.rhythm > 0.65 and scores.style_score > 0.1


@pytest.mark.parametrize("style", ["phrases/loop_compus.flac", "music/violin/*mov4.opus"])
def test_the_treble_is_the_styles_whatever_the_contents(excerpt, style):
    content, style = excerpt("phrases/piano.flac"), excerpt(style, start=2)
    assert treble_db(content) < treble_db(style) - 10
    assert treble_db(timbreworks.transfer(content, style)) == pytest.approx(treble_db(style), abs=10)


def test_strength_runs_smoothly_from_the_content_to_the_styles_own_notes():
    strengths = (0, 0.2, 0.4, 0.6, 0.8, 1)
    scores = [timbreworks.transfer(CONTENT, STYLE, preset="tiny", strength=s).scores for s in strengths]
    assert abs(scores[0].style_score) < 0.02 and scores[0].content_score > 0.99
    assert all(b.style_score > a.style_score - 0.03 for a, b in itertools.pairwise(scores))
    assert all(b.content_score < a.content_score + 0.03 for a, b in itertools.pairwise(scores))
    assert scores[3].notes > 0.8 and scores[3].style_score > 0.2 and scores[-1].notes < 0.3


@pytest.fixture(scope="module")
def starts():
    bands = MelBands(16000)
    content, style, played = bands.wave(CONTENT), bands.wave(STYLE), analyse_performance(CONTENT)
    instrument = sampler.Instrument.of(style, analyse_performance(STYLE), bands)
    analyses = Analysis.of(content, bands), Analysis.of(style, bands)
    mosaic = Mosaic(content, played.is_voiced, style, analyses, bands, MosaicConfig(), seed=0)
    plays = sampler.Sampler(played, instrument, bands, NotesConfig(), seed=0)
    return [(start, start(0, 250)) for start in (plays, lambda first, last: mosaic(first, last, 0.3, 0.9))]


@settings(max_examples=10)
@given(st.integers(0, 240), st.integers(1, 250))
def test_a_span_of_a_start_is_that_span_of_the_whole(starts, first, frames):
    last = min(first + frames, 250)
    for start, whole in starts:
        assert (start(first, last) - whole[..., first:last]).abs().max() < 1e-3 * whole.abs().max()


@settings(max_examples=10)
@given(st.floats(30, 1500), st.floats(0.9, 1.1), st.integers(1, 40))
def test_the_wavetables_are_a_sum_of_sinusoids(hertz, glide, count):
    frames, hop, rate = 6, 128, 16000
    random = torch.Generator().manual_seed(count)
    hertz = hertz * glide ** torch.linspace(0, 1, frames + 1)
    harmonics = torch.randn(frames + 1, count, dtype=torch.complex64, generator=random)
    fast = sampler._oscillate(harmonics, sampler._phase(hertz, 0, frames, hop, rate))[1].numpy()

    time, knots = np.arange(frames * hop), hop * np.arange(frames + 1)
    turns = np.cumsum(np.interp(time - 0.5, knots, hertz)) / rate - float(hertz[0]) / rate
    plain = np.zeros(len(time))
    for order, amplitude in enumerate(harmonics.T[1:].numpy(), 2):
        plain += (np.interp(time, knots, amplitude) * np.exp(2j * np.pi * order * turns)).real
    assert np.linalg.norm(fast - plain) <= 0.04 * np.linalg.norm(plain)


def test_a_held_note_has_no_seam_between_stretches():
    tone = np.sin(2 * np.pi * np.outer(np.arange(5 * 16000) / 16000, [330, 660])).sum(1) / 5
    stretch = {"seconds": 1.5, "overlap_seconds": 0.3}
    result = timbreworks.transfer((tone, 16000), melody("reed", [62], [8]), preset="tiny", stretch=stretch)
    levels = result.samples[8000:-8000].reshape(-1, 400).std(1)
    assert len(result.losses) == 4 and np.abs(np.diff(np.log(levels))).max() < 0.25


def test_settings_of_a_spectrogram_select_it_and_cannot_go_with_a_start_for_gains():
    assert TRANSFER.resolve("tiny").optimises_gains
    config = TRANSFER.resolve(overrides={"representation.n_fft": 2048})
    assert not config.optimises_gains and config.sized_extractor.filters == 4096
    with pytest.raises(InputError, match=r"extractor\.name"):
        TRANSFER.resolve(overrides={"start": "notes", "extractor.name": "mcdermott"})


def test_notes_cannot_be_asked_of_noise():
    noise = np.random.default_rng(0).standard_normal(16000) / 10
    with pytest.raises(InputError, match="no notes are found"):
        timbreworks.transfer(CONTENT, (noise, 16000), start="notes")


@pytest.mark.parametrize("start", ["notes", "mosaic"])
def test_transfers_that_share_a_memo_analyse_each_clip_once(monkeypatch, start):
    def samples(memo):
        return transfer_clip(config, CONTENT, [CONTENT], [STYLE], None, memo).samples

    config, memo = TRANSFER.resolve("tiny", overrides={"start": start, "optim.steps": 1}), Memo()
    monkeypatch.setattr(notes, "note_probabilities", transcribed := Mock(wraps=notes.note_probabilities))
    monkeypatch.setattr(Analysis, "of", analysed := Mock(wraps=Analysis.of))
    assert np.array_equal(samples(memo), samples(memo))
    assert transcribed.call_count == 1 + (start == "notes") + 2  # the content, the style and the two results
    assert analysed.call_count == 2 * (start == "mosaic")


def test_a_folder_gives_a_folder_and_lists_its_bad_files(cli, pair, tmp_path, monkeypatch):
    analysed, analyse = [], engine.Instrument.of
    monkeypatch.setattr(engine.Instrument, "of", lambda *given: analysed.append(1) or analyse(*given))
    folder = tmp_path / "takes"
    (folder / "day 2").mkdir(parents=True)
    for name in ("a.wav", "a.flac", "day 2/b=1.ogg"):
        soundfile.write(folder / name, CONTENT.samples, CONTENT.sample_rate)
    (folder / "broken.wav").write_bytes(b"RIFF")
    (folder / ".DS_Store").write_bytes(b"\0")
    for _ in range(2):  # the second time, the results lie inside the folder
        report = cli("transfer", folder, pair[1], "-o", folder / "out", "--preset", "tiny", "--json").json
    written = sorted(str(path.relative_to(folder / "out")) for path in (folder / "out").rglob("*.wav"))
    assert written == ["a.flac.wav", "a.wav.wav", "day 2/b=1.wav"] and len(analysed) == 2
    assert [skipped["path"] for skipped in report["skipped"]] == [str(folder / "broken.wav")]
    alone = timbreworks.transfer(folder / "day 2/b=1.ogg", pair[1], tmp_path / "alone.wav", preset="tiny")
    assert (tmp_path / "alone.wav").read_bytes() == (folder / "out/day 2/b=1.wav").read_bytes()
    assert report["results"][2]["content_score"] == alone.scores.content_score


def test_a_folder_never_overwrites_an_input_and_fails_where_nothing_works(cli, pair, tmp_path):
    (tmp_path / "in/in").mkdir(parents=True)
    for name in ("a.wav", "in/a.wav"):
        (tmp_path / "in" / name).write_bytes(b"text")
    assert cli("transfer", tmp_path / "in", pair[1], "-o", tmp_path / "in").is_refusal("another folder")
    assert cli("transfer", tmp_path / "in", pair[1], "-o", tmp_path).is_refusal("overwritten")
    assert cli("transfer", tmp_path / "in", pair[1], "-o", tmp_path / "out").is_refusal("None of the 2")

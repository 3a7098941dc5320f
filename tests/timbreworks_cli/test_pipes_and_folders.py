import io
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import timbreworks
from timbreworks.audio.pipes import read_pipe
from timbreworks.audio.synthetic import melody
from timbreworks.trained.piping import resynth_piped
from timbreworks.trained.resynthesis import ResynthConfig

TUNE = melody("flute", [60, 67, 64, 72], [1, 2, 1, 2]).at_rate(44100)
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")


def encoded(samples, rate=44100, format="WAV", subtype=None):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=format)
    return io.BytesIO(file.getvalue())


@needs_ffmpeg
def test_resynth_sits_in_a_pipe_between_two_ffmpegs(tmp_path):
    soundfile.write(tmp_path / "in.wav", TUNE, 44100)
    ours = f"{shlex.quote(sys.executable)} -m timbreworks_cli resynth saxophone - -o -"
    line = f"set -o pipefail; ffmpeg -v error -i in.wav -f wav - | {ours} | ffmpeg -v error -i - out.flac"
    subprocess.run(["bash", "-c", line], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    wanted = timbreworks.load("saxophone").resynth(tmp_path / "in.wav").samples
    np.testing.assert_allclose(soundfile.read(tmp_path / "out.flac")[0], wanted, atol=1e-4)


def test_sound_comes_out_before_the_input_has_ended():
    source, output, written = encoded(TUNE, subtype="PCM_24"), io.BytesIO(), []

    def read(most):
        written.append(output.tell())
        return source.read(min(most, 3000))

    resynth_piped(timbreworks.load("flute"), SimpleNamespace(read=read), output, ResynthConfig())
    lags = [3000 * reads - size for reads, size in enumerate(written)]
    assert max(lags[30:-2]) < 9000 and len(soundfile.read(io.BytesIO(output.getvalue()))[0]) == len(TUNE)


@pytest.mark.parametrize(
    ("format", "subtype"), [("WAV", "FLOAT"), ("WAV", "PCM_U8"), ("FLAC", None), ("AU", None)]
)
def test_a_pipe_takes_common_formats_and_opposed_channels_do_not_cancel(format, subtype):
    blocks, rates = zip(*read_pipe(encoded(np.stack([TUNE, -TUNE], 1), 48000, format, subtype)), strict=True)
    assert set(rates) == {48000}
    np.testing.assert_allclose(np.concatenate(blocks), TUNE, atol=0.01)


def test_a_silent_channel_does_not_lower_the_level_on_a_pipe():
    blocks, _ = zip(*read_pipe(encoded(np.stack([0 * TUNE, TUNE], 1), subtype="FLOAT")), strict=True)
    np.testing.assert_allclose(np.concatenate(blocks), TUNE, atol=1e-6)


def test_a_pipe_at_one_end_follows_the_rules_of_files(tmp_path):
    flute, stereo = timbreworks.load("flute"), np.stack([TUNE, TUNE / 2], 1)
    resynth_piped(flute, encoded(stereo), tmp_path / "out.wav", ResynthConfig(channels="keep"))
    resynth_piped(flute, encoded(stereo), pipe := io.BytesIO(), ResynthConfig(channels="keep"))
    np.testing.assert_allclose(
        soundfile.read(io.BytesIO(pipe.getvalue()))[0], soundfile.read(tmp_path / "out.wav")[0], atol=1e-6
    )
    for output in (io.BytesIO(), tmp_path / "none.wav"):
        for content in (b"", b"no audio", encoded(TUNE[:0]).read()):
            with pytest.raises(timbreworks.InputError, match=r"^Standard input"):
                resynth_piped(flute, io.BytesIO(content), output, ResynthConfig())


def test_json_and_a_pipe_cannot_share_standard_output(cli, pair):
    assert cli("resynth", "flute", pair[0], "-o", "-", "--json").is_refusal("--json")


def test_folders_are_mirrored_and_bad_files_listed(cli, trained_run, translator_run, tmp_path):
    folder = tmp_path / "in"
    (folder / "deep").mkdir(parents=True)
    for name in ("a.wav", "a.flac", "deep/b.ogg"):
        soundfile.write(folder / name, TUNE[:20000], 44100)
    (folder / "notes.txt").write_text("no audio")
    (folder / ".DS_Store").touch()
    domains = ("--to", "reed", "--to", "drum")
    reports = [
        cli("resynth", "flute", folder, "-o", tmp_path / "played", "--json").json,
        cli("translate", translator_run, folder, *domains, "-o", tmp_path / "translated", "--json").json,
        cli("classify", trained_run, folder, folder / "a.wav", "--json").json,
    ]
    assert [len(report["results"]) for report in reports] == [3, 6, 4]
    assert [[Path(row["path"]).name for row in report["skipped"]] for report in reports] == 3 * [
        ["notes.txt"]
    ]
    played, translated = (
        {str(p.relative_to(tmp_path / n)) for p in (tmp_path / n).rglob("*.wav")}
        for n in ("played", "translated")
    )
    assert (
        played == {"a.wav.wav", "a.flac.wav", "deep/b.wav"}
        and len(translated) == 6
        and "deep/b.drum.wav" in translated
    )
    assert cli("resynth", "flute", folder, "-o", folder).is_refusal("another folder")
    (tmp_path / "empty").mkdir()
    assert cli("classify", trained_run, tmp_path / "empty").is_refusal("empty")

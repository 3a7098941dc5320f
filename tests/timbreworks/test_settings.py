from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from timbreworks.errors import InputError
from timbreworks.optimisation.config import TRANSFER
from timbreworks.settings import changed_settings, parse_words, to_yaml

CLEAN = "# A title, with é\nseed: 7\noptim:\n  steps: 12\n  line_search: false\nloss:\n  blend: [1, 2]\n"


def from_words(*words):
    return TRANSFER.resolve(overrides=parse_words(words))


def test_each_layer_overrides_the_one_before(tmp_path):
    (tmp_path / "mine.yaml").write_text("extractor: {kernel: 7}\noptim.steps: 3\n")
    config = TRANSFER.resolve("tiny", tmp_path / "mine.yaml", {"optim.steps": "4"})
    assert (config.seed, config.extractor.filters, config.extractor.kernel, config.optim.steps) == (
        0,
        256,
        7,
        4,
    )


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t\n\n").encode(),
        CLEAN.replace("  ", "\t").encode(),
        CLEAN.replace("  ", "\u00a0\u00a0").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("12", "1.2e1").replace("false", "No").encode(),
    ],
)
def test_yaml_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "saved.yaml").write_bytes(saved)
    config = TRANSFER.resolve(config_file=tmp_path / "saved.yaml")
    assert config == from_words("seed=7", "optim.steps=12", "optim.line_search=false", "loss.blend=1,2")


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (b"- a\n- b\n", "key: value"),
        (b"seed: 1\nseed: 2\n", "line 2.*twice"),
        (b"seed: [1\n", "line 2"),
        ("seed: 1\n# café\n".encode("cp1252"), "line 2.*UTF-8"),
        (b"optim:\n\tsteps: 1\n  lr: 1\n", "line 3.*tabs and spaces"),
        (b"OggS\x00\x02\xff\xfe and so on", "not a text file"),
        (b"optim: {step: 1}\n", "optim.steps"),
        (b"seed: !!python/object/apply:os.getpid []\n", "line 1"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, saved, message):
    (tmp_path / "bad.yaml").write_bytes(saved)
    with pytest.raises(InputError, match=f"bad.yaml.*{message}"):
        TRANSFER.resolve(config_file=tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("optim.step=3", "'optim.step'.*'optim.steps'"),
        ("lr=0.1", "'optim.lr'"),
        ("optim.steps=many", "optim.steps must be a whole number"),
        ("optim.steps=2.5", "optim.steps must be a whole number"),
        ("optim.steps=-1", "optim.steps.*at least 0"),
        ("optim.steps=", "optim.steps has no value"),
        ("optim.lr=nan", "optim.lr must be a finite"),
        ("strength=1.5", "strength.*at most 1"),
        ("start=mached", "Did you mean 'matched'"),
        ("optim.line_search=7", "true or false"),
        ("optim=3", "group of settings"),
        ("loss.blend=[0, 0]", "loss.blend"),
        ("representation.hop_samples=900", "hop_samples.*half"),
        ("seed", "key=value"),
        ("strength=0,8", "as in 0.25"),
        ("optim.steps=1,500", "as in 1500"),
        ("device=gpu", "Did you mean 'cuda'"),
        ("preset=tiny", "--preset NAME"),
        ("banana=1", r"The nearest is .* has: seed, .*optim\.\*"),
    ],
)
def test_a_bad_setting_is_named(word, message):
    with pytest.raises(InputError, match=message):
        from_words(word)


@given(st.text(st.characters(exclude_categories=["Cs"])))
@example("no")
@example("010")
@example("1.10")
@example("null")
@example("???")
@example("${oc.env:HOME}")
@example("\\${a} ${")
def test_text_stays_text_through_a_saved_config(tmp_path_factory, text):
    config = TRANSFER.resolve(overrides={"extractor.hub": text})
    assert config.extractor.hub == text
    path = tmp_path_factory.getbasetemp() / "text.yaml"
    path.write_text(to_yaml(config), encoding="utf-8")
    assert TRANSFER.resolve(config_file=path) == config


@given(st.sampled_from(sorted(TRANSFER.fields)), st.text("0123456789.,-e[]{}: nulatr$\\"))
def test_any_word_is_taken_or_refused(key, text):
    try:
        assert from_words(f"{key}={text}").seed >= 0
    except InputError as error:
        assert str(error)


def test_a_list_may_have_spaces_after_its_commas():
    assert from_words("loss.style_layers=relu1, relu2").loss.style_layers == ["relu1", "relu2"]


def test_python_values_may_be_numpy_or_paths():
    config = TRANSFER.resolve(overrides={"strength": np.float32(0.5), "extractor": {"weights": Path("w")}})
    assert (config.strength, config.extractor.weights) == (0.5, str(Path("w").absolute()))


def test_a_path_is_relative_to_its_file(tmp_path):
    (tmp_path / "mine.yaml").write_text("extractor: {weights: runs/clf}")
    assert TRANSFER.resolve(config_file=tmp_path / "mine.yaml").extractor.weights == str(
        tmp_path / "runs/clf"
    )


def test_changes_are_listed_by_key():
    config = TRANSFER.resolve()
    assert changed_settings(config, replace(config, seed=2)) == ["seed: 0 -> 2"]

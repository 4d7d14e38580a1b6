"""UAI models and evidence."""

import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.inference import mean_hellinger, published, published_marginals
from crabpgm import (
    ConvergenceWarning,
    CrabError,
    CrabWarning,
    InputError,
    TooLargeError,
    belief_propagation,
    exact_marginals,
    read_evidence,
    read_uai,
    write_uai,
)
from crabpgm.mrf.io import tokenizer
from tests.mrf.models import assert_same_marginals, forests

MODEL = """MARKOV
4
2 3 1 2
3
1 0
2 1 0
0

2
 .5 4e-05
6
 1 2
 3. +4
 5E0 0
1
 7
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """Writes text or bytes, and gives the path."""
    path = tmp_path_factory.mktemp("uai") / "model.uai"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.filterwarnings("ignore:.*do not sum to one")
@pytest.mark.parametrize("piece", [1, 7, 2**20])
@pytest.mark.parametrize(
    "content",
    [
        MODEL,
        MODEL.strip(),
        MODEL.lower(),
        MODEL.replace("MARKOV", "BAYES"),
        MODEL.replace("\n", "\r\n") + "\x1a",
        MODEL.replace("\n", " # a note, 1 2\r"),
        MODEL.replace(" ", "\N{NO-BREAK SPACE}"),
        "\t".join(MODEL.split()),
        ("# Modèle\n" + MODEL).encode("cp1252"),
        MODEL.encode("utf-8-sig"),
        MODEL.encode("utf-16"),
        MODEL.encode("utf-16-be"),
        gzip.compress(MODEL.encode(), mtime=0),
    ],
    ids=range(13),
)
def test_every_spelling_gives_the_same_model(file, content, piece, monkeypatch):
    monkeypatch.setattr(tokenizer, "_BLOCK_CHARACTERS", piece)
    mrf = read_uai(file(content))
    assert [len(mrf.states(variable)) for variable in mrf.variables] == [2, 3, 1, 2]
    assert mrf.potential(0) == pytest.approx([0.5, 4e-05])
    assert mrf.potential(1, 0) == pytest.approx(np.array([[1, 2], [3, 4], [5, 0]]))
    assert belief_propagation(mrf).log_z == pytest.approx(np.log(7 * 2 * (4.5 + 6 * 4e-05)))


@given(spec=forests, name=st.sampled_from(["out.uai", "out.uai.gz"]))
def test_a_round_trip_keeps_the_order_the_marginals_and_log_z(file, spec, name):
    path = file("").with_name(name)
    write_uai(spec.build(), path)
    result = belief_propagation(read_uai(path))
    assert_same_marginals(result.marginals, dict(enumerate(map(spec.marginal, spec.states))))
    assert result.log_z == pytest.approx(spec.log_z(), abs=1e-9)


def test_what_is_written_is_the_plain_format(file):
    path = file(MODEL)
    write_uai(read_uai(path), path)
    expected = "MARKOV 4 2 3 1 2 3 1 0 2 1 0 0 2 0.5 4e-05 6 1 2 3 4 5 0 1 7"
    assert path.read_text().split() == expected.split()


@pytest.mark.parametrize("piece", [5, 2**20])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (MODEL, "", "the file is empty"),
        ("MARKOV", "{", "line 1: a UAI model starts with MARKOV or BAYES"),
        ("2 3 1 2", "2 0 1 2", "line 3: variable 1 needs at least one state"),
        ("2 3 1 2", "2 -3 1 2", "line 3: the number of states of variable 1 must be a whole"),
        ("2 1 0", "2 1 4", "line 6: factor 1 names variable 4, but there are 4"),
        ("2 1 0", "2 1 1", "line 6: factor 1 names variable 1 twice"),
        ("6\n", "999999999999\n", "line 11: the table of factor 1 claims 999,999,999,999"),
        ("+4", "-4", "line 13: the table of factor 1 holds '-4'"),
        ("+4", "nan", "line 13: .*'nan'"),
        ("+4", "1e999", "line 13: .*'1e999'"),
        ("+4", "4_0", "line 13: .*'4_0'"),
        (".5", "0,5", "line 10: .*use a decimal point"),
        (" 7\n", " 7 8\n", "line 16: '8' follows the last"),
    ],
)
def test_a_fault_is_named_with_its_line(file, old, new, message, piece, monkeypatch):
    monkeypatch.setattr(tokenizer, "_BLOCK_CHARACTERS", piece)
    with pytest.raises(InputError, match=r"model\.uai.*" + message):
        read_uai(file(MODEL.replace(old, new)))


def test_a_file_cut_anywhere_is_refused(file):
    parts, zipped = MODEL.split(), gzip.compress(MODEL.encode(), mtime=0)
    cuts = [" ".join(parts[:n]) for n in range(1, len(parts))]
    for content in cuts + [zipped[:n] for n in range(2, len(zipped))]:
        with pytest.raises(InputError, match="cut short"):
            read_uai(file(content))


@pytest.mark.parametrize(
    "content",
    [
        "MARKOV 99999999999",
        "MARKOV 1 99999999999 0",
        "MARKOV 1 2 99999999999",
        "MARKOV 2 999999 999999 1 2 0 1 999998000001 1 1",
        f"MARKOV 40 {'2 ' * 40} 1 40 {' '.join(map(str, range(40)))}",
    ],
)
def test_a_claim_too_large_to_hold_is_refused_unread(file, content):
    with pytest.raises(TooLargeError, match="too large"):
        read_uai(file(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0", {}),
        ("1\n0\n", {}),
        ("1 3 0", {3: 0}),
        ("1\n1 3 0\n", {3: 0}),
        ("2 0 1 3 1", {0: 1, 3: 1}),
        ("2\n0 1\n3 1\n", {0: 1, 3: 1}),
        ("1\n2\n0 1\n3 1\n", {0: 1, 3: 1}),
    ],
)
def test_both_evidence_layouts(file, content, expected):
    assert read_evidence(file(content)) == expected


def test_empty_evidence_may_be_a_failed_export_and_is_warned_of(file):
    with pytest.warns(CrabWarning, match="nothing is observed"):
        assert read_evidence(file("")) == {}


def test_one_of_several_samples_has_to_be_chosen(file):
    path = file("2\n0\n1 3 1\n")
    assert [read_evidence(path, sample=n) for n in (0, 1)] == [{}, {3: 1}]
    with pytest.raises(InputError, match="holds 2 samples"):
        read_evidence(path)
    with pytest.raises(InputError, match="no sample 2"):
        read_evidence(path, sample=2)


@pytest.mark.parametrize(
    ("content", "message"),
    [("3 0 1 2", "cut short"), ("2 0 1 0 0", "both 1 and 0"), ("1\n0 on", "line 2.*'on'")],
)
def test_bad_evidence_is_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read_evidence(file(content))


odd_words = st.sampled_from(
    ["", "0", "1", "2", "3", "-1", "1e400", "9" * 40, "#", "\0", "٣", "1 1"]
)


@st.composite
def damaged(draw, text):
    parts = text.split()
    for _ in range(draw(st.integers(1, 3))):
        parts[draw(st.integers(0, len(parts) - 1))] = draw(odd_words | st.text(max_size=3))
    return " ".join(parts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::crabpgm.CrabWarning")
@settings(max_examples=300)
@given(content=damaged(MODEL) | damaged("1 2 0 1 3 1") | st.binary(max_size=30))
def test_any_input_gives_a_result_or_our_own_error(file, content):
    path = file(content)
    with contextlib.suppress(CrabError):
        assert all(isinstance(s, str) or s >= 0 for s in read_evidence(path).values())
    with contextlib.suppress(CrabError):
        assert belief_propagation(read_uai(path)).marginal_array.sum(axis=1) == pytest.approx(1)


def load(data_dir, name):
    path = data_dir / "uai" / f"{name}.uai"
    return path, read_uai(path), read_evidence(f"{path}.evid")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plain_bp"),
    [
        ("DBN_14", 0),
        ("Segmentation_12", 0),
        ("Segmentation_14", 0.0106),
        ("ObjectDetection_11", 0.018),
    ],
)
def test_marginals_are_as_close_to_the_published_ones_as_plain_bp(data_dir, name, plain_bp):
    path, mrf, evidence = load(data_dir, name)
    distance = mean_hellinger(belief_propagation(mrf, evidence=evidence), published_marginals(path))
    assert round(distance, 4) <= plain_bp


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Promedus_24", "Grids_12"])
def test_exact_marginals_are_the_published_ones(data_dir, name):
    path, mrf, evidence = load(data_dir, name)
    expected = dict(enumerate(published_marginals(path)))
    assert_same_marginals(exact_marginals(mrf, evidence=evidence), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DBN_14", "Segmentation_12", "Promedus_24"])
def test_log_z_is_near_the_published_one(data_dir, name):
    path, mrf, evidence = load(data_dir, name)
    log10_z = belief_propagation(mrf, evidence=evidence).log_z / np.log(10)
    assert log10_z == pytest.approx(published(path, "PR")[0], abs=0.01)


@pytest.mark.slow
def test_the_hard_grid_converges_only_with_pruning(data_dir):
    _, mrf, _ = load(data_dir, "Grids_12")
    with pytest.warns(ConvergenceWarning):
        assert not belief_propagation(mrf).converged
    assert belief_propagation(mrf, prune=True).converged

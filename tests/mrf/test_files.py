"""Every format of model through `read_model`, and evidence by name."""

import bz2
import gzip
import itertools
import lzma
import math
import random
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from crabpgm import (
    CrabWarning,
    InputError,
    PairwiseMRF,
    infer,
    read_evidence,
    read_model,
    read_uai,
    write_uai,
)
from crabpgm.cli.uai_input import load_evidence
from crabpgm.mrf.io import braced_text, xdsl, xmlbif
from crabpgm.mrf.io.evidence import read_query
from crabpgm.support import memory

CASES = Path(__file__).parent / "cases"

BIF = """// A lawn.
network "variable weather" { property "made by { hand }"; }
variable sky { type discrete[3] { "clear blue" "grey" "<5%" }; property "position = (1, 2)"; }
variable rain { type discrete [ 2 ] { no, yes }
; }
variable wet {type discrete[2] {dry, soaked};} /* } */
probability ( "rain" ) { table 1 1e-400; }
probability ( sky ) { table 0.5, 0.3, 0.2; }
probability ( wet |
  sky, rain ) { ("<5%", yes) .6, .4; ("clear blue", no) .1, .9; ("clear blue", yes) .2, .8;
  (grey, no) .3, .7; (grey, yes) .4, .6;  ("<5%", no) .5, .5; }"""
NET = """% A lawn.
net { node_size = (80 40); }
node sky { label = "node x; data = 1"; states = ("clear blue" "grey" "<5%"); }
discrete node rain
{ states = ("no" "yes"); }
node wet { states = ( "dry" "soaked" ); position = (1 2); }
potential (rain |) { data = (1 1e-400); }
potential (sky) { data = (0.5 0.3 0.2); experience = (1); }
potential (wet | sky rain) { data = (((.1 .9) % sky=clear blue 1
  (.2 .8)) ((.3 .7) (.4 .6)) ((.5 .5) (.6 .4))); }"""
XMLBIF = """<?xml version="1.0"?>
<BIF VERSION="0.3"><NETWORK>
<VARIABLE TYPE="nature"><NAME> sky </NAME><OUTCOME>clear blue</OUTCOME><OUTCOME>grey</OUTCOME>
<OUTCOME>&lt;5%</OUTCOME><PROPERTY>anything</PROPERTY></VARIABLE>
<VARIABLE><NAME>rain</NAME><OUTCOME>no</OUTCOME><OUTCOME>yes</OUTCOME></VARIABLE>
<VARIABLE><NAME>wet</NAME><OUTCOME>dry</OUTCOME><OUTCOME>soaked</OUTCOME></VARIABLE>
<DEFINITION><FOR>rain</FOR><TABLE>1 1e-400</TABLE></DEFINITION>
<DEFINITION><FOR>sky</FOR><TABLE>0.5 0.3 0.2</TABLE></DEFINITION>
<DEFINITION><FOR>wet</FOR><GIVEN>sky</GIVEN><GIVEN>rain</GIVEN>
<TABLE>.1 .9 .2 .8 <!-- grey --> .3 .7 .4 .6 .5 .5 .6 .4</TABLE></DEFINITION>
</NETWORK></BIF>"""
XDSL = """<smile version="1.0"><nodes>
<cpt id="flu"> <state id="bad"/> <state id="mild"/> <state id="no"/>
<probabilities> .1 .2 .7 </probabilities> </cpt>
<cpt id="cold"> <state id="no"/> <state id="yes"/> <probabilities> .6 .4 </probabilities> </cpt>
<noisymax id="fever"> <state id="high"/> <state id="low"/> <state id="none"/>
<parents> flu cold </parents> <strengths> 1 2 0 1 0 </strengths>
<parameters> .7 .2 .1  .2 .5 .3  0 0 1  .1 .4 .5  0 0 1  .01 .04 .95 </parameters> </noisymax>
<deterministic id="rest"> <state id="yes"/> <state id="no"/> <parents> fever </parents>
<resultingstates> yes yes no </resultingstates> </deterministic>
</nodes></smile>"""
FG = "# made by hand\n2\n\n2\n7 3\n2 3\n3\n1 0.5\n2 4\n5 1e-400\n\n1\n3\n3\n1\n0 2\n"
ROUNDS = 200
LOG_TINY = -400 * math.log(10)

pytestmark = pytest.mark.filterwarnings("error::crabpgm.CrabWarning")


@pytest.fixture
def file(tmp_path):
    def write(text, name="model"):
        data = text.encode()
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", ["diamond.uai", "diamond.bif", "diamond.fg"])
def test_one_model_in_three_formats(name):
    mrf = read_model(CASES / name)
    factors = [
        item
        for scope in mrf.scopes
        for item in (mrf.potential(*scope), [mrf.variables.index(v) for v in scope])
    ]
    assert np.einsum(*factors, [3]) == pytest.approx([0.2139, 0.7861])


@pytest.mark.parametrize(
    ("text", "name"),
    [(BIF, "a.bif"), (NET, "a.NET.gz"), (XMLBIF, "a.xmlbif"), (XMLBIF, "a.bif")]
    + [
        (text, "a.txt")
        for text in (BIF.replace("(grey, no)", "default"), NET, XMLBIF, NET.replace("\n", "\r\n"))
    ],
    ids=range(8),
)
def test_a_bayesian_network_keeps_its_names_and_its_tables(file, text, name):
    mrf = read_model(file(text, name))
    assert [(variable, mrf.states(variable)) for variable in mrf.variables] == [
        ("sky", ["clear blue", "grey", "<5%"]),
        ("rain", ["no", "yes"]),
        ("wet", ["dry", "soaked"]),
    ]
    dry = mrf.potential("wet", "sky", "rain")[0]
    assert dry == pytest.approx(np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]))
    assert mrf.log_potential("rain") == pytest.approx([0, LOG_TINY])


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (BIF, "(grey, no) .3, .7;", "", r"'wet': its table has no row for \(grey, no\)"),
        (BIF, "(grey, no)", "(grey, yes)", "'wet': the row 'grey, yes' is listed twice"),
        (BIF, "(grey, no)", "(gray, no)", "'wet': the row 'gray, no' is not a joint state"),
        (BIF, "(grey, no) .3, .7", "(grey, no) .3", "'wet'"),
        (BIF, "probability ( sky )", '\\"' * 30_000, "line 11: a quotation mark is never closed"),
        (BIF, "[3]", "[4]", "'sky': needs"),
        (BIF, "sky, rain )", "sky, snow )", "'snow'"),
        (BIF, ".5, .5; }", ".5", "line 9: 'probability"),
        (BIF, "0.3, 0.2", "-0.3, 0.2", "'sky' holds '-0.3'"),
        (BIF, "0.3, 0.2", "0.3", "'sky'"),
        (BIF, "probability ( sky )", "// ", "'sky': has no table"),
        (NET, "data = (0.5 0.3 0.2);", "", "'sky': has no `data"),
        (NET, "(.6 .4)", "", "'wet'"),
        (NET, "discrete node", "continuous node", "line 4: variable 'rain': .*'continuous node'"),
        (NET, "potential (sky)", "potential (rain)", "'rain'"),
        (XMLBIF, "</BIF>", "", "line 11"),
        (XMLBIF, ".6 .4<", "<", "'wet' has 10 entries where 12"),
        (XMLBIF, "nature", "decision", "line 3: variable 'sky': .*'decision'"),
        (XMLBIF, ">yes<", ">no<", "'no' is listed twice"),
        (FG, "5 1e-400", "6 1", "line 10: factor 0 lists entry 6, but has 6"),
        (FG, "5 1e-400", "2 1", "line 10: .*entry 2 twice"),
        (FG, "1\n3\n3\n", "1\n3\n4\n", "line 14: variable 3 has 4 states in factor 1, but 3"),
        (FG, "7 3", "3 3", "variable 3 twice"),
        (FG, "0 2\n", "0 2 9", "'9' follows"),
        (FG, "0 2\n", "", "cut short"),
    ],
    ids=range(25),
)
def test_a_fault_is_named(file, text, old, new, cause):
    with pytest.raises(InputError, match=f"model.*{cause}"):
        read_model(file(text.replace(old, new)))


def test_bif_names_may_differ_only_in_case_and_be_quoted_only_once(file):
    text = 'variable a { type discrete [2] { "très", x-y }; }\r// old line ends\r'
    text += "variable A { type discrete [2] { 0, 1 }; } probability (a) { table .1 .9; }"
    mrf = read_model(file(text + 'probability (A | a) { (très) .2 .8; ("x-y") .3 .7; }'))
    assert mrf.states("a") == ["très", "x-y"]
    assert mrf.potential("a", "A") == pytest.approx(np.array([[0.2, 0.8], [0.3, 0.7]]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["BIF", "XMLBIF", "NET"])
def test_what_pgmpy_writes_is_read_as_the_network_that_it_wrote(file, kind):
    from pgmpy import readwrite
    from pgmpy.models import DiscreteBayesianNetwork

    network = DiscreteBayesianNetwork([("a", "c"), ("b", "c"), ("c", "d"), ("a", "d")])
    network.get_random_cpds({"a": 2, "b": 3, "c": 4, "d": 2}, inplace=True, seed=1)
    mrf = read_model(file(str(getattr(readwrite, f"{kind}Writer")(network))))
    for table in network.get_cpds():
        assert mrf.potential(*table.variables) == pytest.approx(table.values, abs=1e-4)


def test_a_libdai_table_is_sparse_and_its_first_variable_changes_fastest(file):
    mrf = read_model(file(FG))
    assert mrf.variables == [3, 7]
    assert mrf.potential(7, 3) == pytest.approx(np.array([[0, 4, 0], [0.5, 0, 0]]))
    assert mrf.log_potential(7, 3)[1, 2] == pytest.approx(LOG_TINY)


def test_a_number_below_the_range_of_floats_is_not_zero(file):
    words = f"1e-400 2.5E-323 0.{'0' * 399}1 0e-400 -0.0"
    logs = read_model(file(f"MARKOV 1 5 1 1 0 5 {words}")).log_potential(0)
    subnormal = math.log(2.5) - 323 * math.log(10)
    assert logs == pytest.approx([LOG_TINY, subnormal, LOG_TINY, -np.inf, -np.inf], rel=1e-14)
    with pytest.raises(InputError, match="'-1e-400', not a finite number, 0 or more"):
        read_model(file("MARKOV 1 1 1 1 0 1 -1e-400"))


def test_rows_that_do_not_sum_to_one_warn_of_the_likely_cause(file):
    with pytest.warns(CrabWarning, match=r"variable 3, rows do not sum to one.*pgmpy"):
        read_model(CASES / "diamond-pgmpy.uai")
    for row, cause in [(".33 .66", "rounded"), ("0 .5", "evidence"), ("30 70", "percentages")]:
        with pytest.warns(CrabWarning, match=cause):
            read_model(file(f"BAYES 1 2 1 1 0 2 {row}"))


def test_rows_of_a_named_network_warn_too(file):
    with pytest.warns(CrabWarning, match="variable 'sky'"):
        read_model(file(NET.replace("0.5", "5")))


def test_evidence_goes_by_name_or_by_position(file):
    mrf, seen = PairwiseMRF(), {"sky": "clear blue", "wet": "soaked"}
    mrf.add_variable("sky", ["clear blue", "grey"])
    mrf.add_variable("rain", ["no", "yes"])
    mrf.add_variable("wet", ["dry", "soaked"])
    for text in ["2 0 0 2 1", "sky = clear blue  # note\nwet=soaked\n"]:
        assert read_evidence(file(text, "e"), model=mrf, sample=np.int64(0)) == seen
    assert load_evidence(["sky=clear blue, wet=soaked"], None, mrf) == seen
    assert load_evidence(["sky=clear blue", "wet=soaked"], None, mrf) == seen
    assert load_evidence(["7=1"], None, read_model(file(FG))) == {7: 1}
    for text, cause in [
        ("skyy=grey", "did you mean 'sky'"),
        ("wet=damp", "its states are 'dry', 'soaked'"),
        ("wet=dry\nwet=soaked", "both"),
        ("wet=dry\nrain", "expected name=state"),
        ("1 3 0", "no variable 3"),
        ("1 1 2", "no state 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_evidence(file(text, "e"), model=mrf)


def mutated(text, rng):
    words = text.replace("\n", " \n ").split(" ")
    odd = ["0", "1", "-1", "33", "nan", "inf", "1e-999999999999999999999", "1e999", "#", "\0", "٣"]
    odd += ["9" * 7, "9" * 9, "9" * 30, "9" * 5000, "0x1", "1_0", "1,5", ".", '"', "{", "}", "("]
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(words) + 1), rng.choice(words or odd)
        words[at : at + rng.randint(0, 2)] = rng.choice([[], [other], [rng.choice(odd)]])
    text = " ".join(words)
    return text[: rng.randrange(len(text) + 1)] if rng.random() < 0.1 else text


@pytest.mark.parametrize(
    ("suffix", "text"),
    [(suffix, (CASES / f"diamond.{suffix}").read_text()) for suffix in ("uai", "fg")]
    + [("bif", BIF), ("net", NET), ("xmlbif", XMLBIF), ("xdsl", XDSL)]
    + [(name.split(".")[1], (CASES / name).read_text()) for name in ("class.net", "negative.LG")],
    ids=["uai", "fg", "bif", "net", "xmlbif", "xdsl", "class", "LG"],
)
def test_a_mutated_file_gives_a_model_or_one_error_in_little_memory(
    file, monkeypatch, suffix, text
):
    monkeypatch.setattr(memory, "available_bytes", lambda: 64e6)
    monkeypatch.setattr(braced_text, "MAX_FILE_BYTES", 2**20)
    monkeypatch.setattr(xdsl, "MAX_FILE_BYTES", 2**20)
    monkeypatch.setattr(xmlbif, "MAX_FILE_BYTES", 2**20)
    rng, outcomes = random.Random(0), set()
    read_model(file(text, f"model.{suffix}"))
    tracemalloc.start()
    try:
        for _ in range(ROUNDS):
            path = file(mutated(text, rng), f"model.{suffix}")
            try:
                with warnings.catch_warnings(action="ignore", category=CrabWarning):
                    mrf = read_model(path)
                outcomes.add(all((mrf.log_potential(*s) < np.inf).all() for s in mrf.scopes))
            except InputError as error:
                outcomes.add(str(error).startswith(str(path)) and len(str(error)) < 500 and "error")
        assert tracemalloc.get_traced_memory()[1] < 64e6
    finally:
        tracemalloc.stop()
    assert outcomes == {True, "error"}


@pytest.mark.parametrize("text", ["2 0 1 3 0", "2\n1 0 1\n2 1 0 2 1", "0 = 1 , 2 = 0\n3 = 1"])
def test_mutated_evidence_gives_states_of_the_model_or_one_error(file, text):
    mrf, rng, outcomes = read_model(CASES / "diamond.uai"), random.Random(0), set()
    for _ in range(ROUNDS):
        path = file(mutated(text, rng) if rng.random() < 0.9 else text)
        try:
            with warnings.catch_warnings(action="ignore", category=CrabWarning):
                seen = read_evidence(path, sample=rng.choice([None, 0, 1]), model=mrf)
            outcomes.add(all(state in mrf.states(variable) for variable, state in seen.items()))
        except InputError as error:
            outcomes.add(str(error).startswith(str(path)) and len(str(error)) < 500 and "error")
    assert outcomes == {True, "error"}


@pytest.mark.parametrize(
    ("name", "variable", "evidence", "state", "expected"),
    [
        ("numbered.net", "Sold", {"Rooms": "1"}, "yes", 0.1),
        ("class.net", "Wet", {}, "yes", 0.41),
        ("genie.xdsl", "Wet", {}, "yes", 0.41),
        ("brackets.bif", "risk", {}, "lo", 0.41),
        ("brackets.bif", "risk", {"dose": "low (oral)"}, "lo", 0.9),
        ("intervals.bif", "risk", {}, "lo", 0.41),
        ("intervals.bif", "risk", {"age": "(20, 40]"}, "lo", 0.2),
        ("spaces.bif", "risk", {}, "lo", 0.41),
        ("spaces.bif", "age group", {}, "old", 0.7),
        ("loose.bifxml", "Rain", {}, "yes", 0.3),
        ("packed.uai.xz", 0, {}, 0, 0.4),
    ],
)
def test_the_worked_cases(tmp_path, name, variable, evidence, state, expected):
    (tmp_path / "no-suffix").write_bytes((CASES / name).read_bytes())
    for path in (CASES / name, tmp_path / "no-suffix"):
        mrf = read_model(path)
        marginal = infer(mrf, evidence=evidence).marginals[variable]
        assert marginal[mrf.states(variable).index(state)] == pytest.approx(expected)


@pytest.mark.parametrize("reader", [read_model, read_uai])
@pytest.mark.parametrize(
    ("name", "best", "log_z"), [("logs.LG", [0, 0], 2.970806), ("negative.LG", [1, 0], -1.080283)]
)
def test_an_lg_file_holds_natural_logarithms(tmp_path, reader, name, best, log_z):
    for suffix, pack in [("LG", bytes), ("uai.lg.xz", lzma.compress), ("LG.bz2", bz2.compress)]:
        (tmp_path / f"m.{suffix}").write_bytes(pack((CASES / name).read_bytes()))
        mrf = reader(tmp_path / f"m.{suffix}")
        assert list(infer(mrf, "MAP").assignment.values()) == best
        assert infer(mrf).log_z == pytest.approx(log_z, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "unpack"),
    [("m.LG", bytes), ("m.LG.xz", lzma.decompress), ("m.LG.bz2", bz2.decompress)],
)
def test_an_lg_file_is_written_as_logarithms(tmp_path, name, unpack):
    mrf = PairwiseMRF()
    mrf.add_variable(0, 3, log_potential=[-np.inf, -2000.5, 900])
    write_uai(mrf, tmp_path / name)
    assert unpack((tmp_path / name).read_bytes()).endswith(b"-inf -2000.5 900\n")
    assert read_model(tmp_path / name).log_potential(0).tolist() == [-np.inf, -2000.5, 900]


def test_logarithms_under_another_suffix_get_a_hint(file):
    with pytest.raises(InputError, match=r"'-0\.5'.*suffix \.LG"):
        read_model(file((CASES / "negative.LG").read_text(), "m.uai"))
    with pytest.raises(InputError, match="'nan', not a finite number or -inf"):
        read_model(file("MARKOV 1 2 1 1 0 2 0 nan", "m.LG"))


def test_damaged_xz_data_and_other_archives_are_named(tmp_path):
    packed = (CASES / "packed.uai.xz").read_bytes()
    for data, cause in [
        (packed[:40], "damaged or cut short"),
        (packed[:30] + bytes(30) + packed[60:], "damaged or cut short"),
        (b"\x28\xb5\x2f\xfd" + bytes(30), "Zstandard"),
        (bytes(range(128, 256)), "not a text file"),
    ]:
        (tmp_path / "m.uai").write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read_model(tmp_path / "m.uai")


def test_counts_are_normalised_on_request(file):
    with pytest.warns(CrabWarning, match="--normalise"):
        read_model(CASES / "counts.net")
    found = infer(read_model(CASES / "counts.net", normalise=True))
    assert (found.marginals["Rain"][0], found.log_z) == pytest.approx((0.3, 0))
    unseen = read_model(file("BAYES 2 2 2 2 1 0 2 0 1 2 4 0 4 1 3 0 0"), normalise=True)
    assert unseen.potential(0, 1) == pytest.approx(np.array([[0.25, 0.75], [0.5, 0.5]]))
    for name in ("square.uai", "diamond.fg"):
        with pytest.raises(InputError, match="not a Bayesian network"):
            read_model(CASES / name, normalise=True)


def test_a_format_that_is_not_read_is_named(file):
    for path, name in [
        (CASES / "costs.wcsp", "WCSP"),
        (file((CASES / "costs.wcsp").read_text(), "costs.txt"), "WCSP"),
        (CASES / "net.erg", "Ergo"),
        (file("// ~->[DNET-1]->~\nbnet Asia {}", "asia.txt.gz"), "Netica"),
        (file('{"problem": {}}', "m.cfn.gz"), "CFN"),
    ]:
        with pytest.raises(InputError, match=f"{name}.* format .*is not read; save it as UAI"):
            read_model(path)


@pytest.mark.parametrize(
    ("attributes", "labels"),
    [
        ('states = ("" ""); subtype = number; state_values = (-1 2.5);', ["-1", "2.5"]),
        ('states = ("0" "1"); subtype = number; state_values = (1 2);', ["1", "2"]),
        ('states = ("few" "many"); subtype = number; state_values = (1 9);', ["few", "many"]),
        ("subtype = number; state_values = (4 5);", ["4", "5"]),
        ('states = ("" ""); subtype = interval; state_values = (0 5 inf);', ["0 - 5", "5 - inf"]),
        ('states = ("" ""); subtype = boolean;', ["false", "true"]),
        ('states = ("" "");', ["0", "1"]),
    ],
)
def test_hugin_states_are_named_by_their_subtype(file, attributes, labels):
    text = f"node a {{ {attributes} }} potential (a) {{ data = (.2 .8); }}"
    assert read_model(file(text)).states("a") == labels


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (
            "numbered.net",
            "(1 2 3)",
            "(1 2)",
            "line 5: .*3 states, but its `state_values` describe 2",
        ),
        ("class.net", "node Wet", "decision Wet", "line 13: variable 'Wet': .*'decision'"),
        ("class.net", "inputs = ();", "instance I : Other (a = b; c = d) { }", "'I': .*'instance'"),
        ("class.net", "} % class Garden", "} class Other { }", "several classes"),
        ("class.net", "data = ( 0.3 0.7 )", "model_data = (Distribution (1, 2))", "generate"),
        ("genie.xdsl", "<nodes>", '<nodes><utility id="U"/>', "line 3: variable 'U': .*'utility'"),
        ("genie.xdsl", "</nodes>", '</nodes><dynamic numslices="3"/>', "unroll"),
        ("genie.xdsl", "0.2 0.8", "0.2", "line 5: .*'Wet' has 3 entries where 4"),
    ],
)
def test_what_is_not_a_plain_bayesian_network_is_refused(file, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_model(file((CASES / name).read_text().replace(old, new), name))


def test_genie_gates_become_full_tables(file):
    mrf = read_model(file(XDSL))
    by_flu = [[0, 0, 1], [0.7, 0.2, 0.1], [0.2, 0.5, 0.3]]
    by_cold, leak = [[0, 0, 1], [0.1, 0.4, 0.5]], [0.01, 0.04, 0.95]
    expected = np.zeros((3, 2, 3))
    for flu, cold, *caused in itertools.product(range(3), range(2), *[range(3)] * 3):
        chance = by_flu[flu][caused[0]] * by_cold[cold][caused[1]] * leak[caused[2]]
        expected[flu, cold, min(caused)] += chance
    assert mrf.potential("flu", "cold", "fever") == pytest.approx(expected)
    assert mrf.potential("fever", "rest").tolist() == [[1, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    "labels",
    [
        ["(0,20]", "(20,40]"],
        ["[0, 1.5)", "[1.5, inf)"],
        ["1,000 or less", "over 1,000"],
        ["a) first", "b) second"],
        ["table", "default"],
        ["f(x, y)", "n/a"],
    ],
)
def test_bif_names_keep_their_spaces_commas_and_brackets(file, labels):
    names, kind = (
        ["age (years)", "net pay", "the child"],
        f"type discrete [ 2 ] {{ {', '.join(labels)} }};",
    )
    text = "".join(f"variable {name} {{ {kind} }}\n" for name in names)
    text += "".join(f"probability ( {name} ) {{ table .5, .5; }}\n" for name in names[:2])
    pairs = enumerate(itertools.product(labels, repeat=2))
    rows = " ".join(f"({a}, {b}) {row / 4}, {1 - row / 4};" for row, (a, b) in pairs)
    mrf = read_model(file(f"{text}probability ( the child | {', '.join(names[:2])} ) {{ {rows} }}"))
    assert (mrf.variables, mrf.states("the child")) == (names, labels)
    assert mrf.potential(*names)[..., 0].ravel() == pytest.approx([0, 0.25, 0.5, 0.75])


def test_a_query_file_names_variables_by_position(file):
    assert read_query(CASES / "query.uai.query", read_model(CASES / "query.uai")) == [0]
    mrf = read_model(file(NET))
    assert read_query(file("2\n2 0", "q"), mrf) == ["wet", "sky"]
    for text, cause in [("1 3", "no variable 3"), ("2 1 1", "twice"), ("2 1", "cut short")]:
        with pytest.raises(InputError, match=cause):
            read_query(file(text, "q"), mrf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["asia", "child", "alarm", "insurance", "hailfinder", "win95pts"])
def test_the_networks_that_pgmpy_ships_are_read_as_pgmpy_reads_them(file, name):
    import pgmpy
    from pgmpy import readwrite

    path = Path(pgmpy.__file__).parent / "utils" / "example_models" / f"{name}.bif.gz"
    if not path.exists():
        pytest.skip("this release of pgmpy ships no example networks")
    network = readwrite.BIFReader(string=gzip.decompress(path.read_bytes()).decode()).get_model()
    ours = read_model(path)
    assert ours.variables == list(network.nodes)
    for table in network.get_cpds():
        assert ours.states(table.variable) == table.state_names[table.variable]
    # pgmpy's XMLBIF writer gives two states of `child` the same name, which is rightly refused.
    writers = [readwrite.NETWriter] + [readwrite.XMLBIFWriter] * (name != "child")
    rewritten = [str(writer(network)) for writer in writers]
    for mrf, tolerance in [(ours, 1e-12), *((read_model(file(text)), 1e-4) for text in rewritten)]:
        for table in network.get_cpds():
            assert mrf.potential(*table.variables) == pytest.approx(table.values, abs=tolerance)


def test_an_xdsl_table_has_its_first_parent_slowest_unless_pyagrum_wrote_it(file):
    states = '<state id="y"/><state id="n"/>'
    roots = "".join(f'<cpt id="{v}">{states}<probabilities>1 0</probabilities></cpt>' for v in "ab")
    child = "<parents>a b</parents><probabilities>.1 .9 .2 .8 .3 .7 .4 .6</probabilities>"
    text = f'<smile><nodes>{roots}<cpt id="c">{states}{child}</cpt></nodes><genie app="?"/></smile>'
    assert read_model(file(text)).potential(*"abc")[0, 1, 0] == pytest.approx(0.2)
    with pytest.warns(CrabWarning, match="pyAgrum"):
        mrf = read_model(file(text.replace("?", "aGrUM 3.3.1")))
    assert mrf.potential(*"abc")[0, 1, 0] == pytest.approx(0.3)


def test_a_bayesian_uai_file_by_pyagrum_has_its_first_parent_fastest(file):
    head = "BAYES\n3\n2 2 2 \n3\n1 0   # a\n1 1   # b\n3 0 1 2   # c\n"
    tables = "2 1 0  2 1 0  8 .1 .9 .2 .8 .3 .7 .4 .6"
    with pytest.warns(CrabWarning, match="pyAgrum"):
        assert read_model(file(head + tables)).potential(0, 1, 2)[0, 1, 0] == pytest.approx(0.3)
    standard = read_model(file(head.replace("   #", " #") + tables))
    assert standard.potential(0, 1, 2)[0, 1, 0] == pytest.approx(0.2)


def test_a_markov_uai_file_by_pyagrum_has_its_lowest_variable_fastest(file):
    text = "MARKOV\n2 # nbr Nodes\n3 2 \n1 # nbr Factors \n2 0 1 \n\n6 # {0, 1}\n1 2 3\n4 5 6\n"
    with pytest.warns(CrabWarning, match="pyAgrum, which does not record"):
        mrf = read_model(file(text))
    assert mrf.potential(0, 1) == pytest.approx(np.array([[1, 4], [2, 5], [3, 6]]))


@pytest.mark.parametrize(
    ("states", "labels"), [("[0;1[ [1;3] ", ["[0;1[", "[1;3]"]), ('" " " "', ["0", "1"])]
)
def test_hugin_labels_may_be_bare_intervals_or_spaces(file, states, labels):
    text = f"node a {{ states = ({states}); }} potential (a) {{ data = (.3 .7); }}"
    assert read_model(file(text)).states("a") == labels


def test_a_web_address_in_a_property_is_not_a_comment(file):
    text = BIF.replace("( sky ) {", "( sky ) { property source = https://example.org/sky;")
    assert read_model(file(text)).potential("sky") == pytest.approx([0.5, 0.3, 0.2])


def test_a_directed_cycle_is_reported(file):
    cyclic = NET.replace("(rain |) { data = (1 1e-400)", "(rain | wet) { data = (1 0 .5 .5)")
    with pytest.warns(CrabWarning, match="is its own ancestor"):
        read_model(file(cyclic))

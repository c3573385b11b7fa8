"""Analysers that measure one direction."""

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose

from jaxmatch.io.read import read_sweep


def tuner(c):
    return np.array([[0.1 * c + 0.2j, 0.5 - 0.1j], [0.51 - 0.1j, -0.05j * c]])


def half(s, ohms=(50,), padding="zeros", frequencies=(1, 2)):
    s = skrf.network.renormalize_s(s[None], 50, np.resize(ohms, (1, 2)))[0]
    rest = {"zeros": [0, 0], "copies": [s[1, 0], s[0, 0]]}[padding]
    row = " ".join(f"{z.real:.17g} {z.imag:.17g}" for z in map(complex, [*s[:, 0], *rest]))
    return f"# GHz S RI R {' '.join(map(str, ohms))}\n" + "".join(
        f"{f} {row}\n" for f in frequencies
    )


def write_pairs(write, forward, reverse, **options):
    for c in (1, 2):
        write(half(tuner(c), **options), forward.format(c) + ".s2p")
        write(half(tuner(c)[::-1, ::-1], **options), reverse.format(c) + ".s2p")


def assert_whole(sweep):
    assert (sweep.names, sweep.controls[:, 0].tolist()) == (("c",), [1, 1, 2, 2])
    assert_allclose(sweep.s[::2], [tuner(1), tuner(2)], atol=1e-12)


@pytest.mark.parametrize(
    "names",
    [
        *("c={}_fwd c={}_rev", "forward_c={} reverse_c={}", "c={}pF-FWD c={}pF-REV"),
        *("c{} c{}_flipped", "c{}Forward c{}Backward", "c={}_s11 c={}_s22", "c_{}_f c_{}_r"),
        *("c={}.fwd c={}.rev", "fwd/c={} rev/c={}", "c={}(fwd) c={}(rev)", "c{}fwd c{}rev"),
        *("c={}_port1 c={}_port2", "c={}pFfwd c={}pFrev"),
    ],
)
def test_pairs_by_name(write, tmp_path, names):
    write_pairs(write, *names.split())
    assert_whole(read_sweep(tmp_path))


def test_a_direction_beside_a_negative_setting(write, tmp_path):
    write_pairs(write, "fwd_-{}V", "rev_-{}V")
    assert read_sweep(tmp_path).states.tolist() == [[-2], [-1]]


@pytest.mark.parametrize("options", [{"ohms": [75]}, {"padding": "copies"}])
def test_pairs_in_other_forms(write, tmp_path, options):
    write_pairs(write, "c={}_fwd", "c={}_rev", **options)
    assert_whole(read_sweep(tmp_path))


def test_each_ports_reference_turns_with_the_tuner(write, tmp_path):
    write_pairs(write, "c={}_fwd", "c={}_rev", ohms=[25, 75])
    with pytest.raises(ValueError, match=r"reference .* not those of its forward"):
        read_sweep(tmp_path)
    for c in (1, 2):
        write(half(tuner(c)[::-1, ::-1], ohms=[75, 25]), f"c={c}_rev.s2p")
    assert_whole(read_sweep(tmp_path))


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("file,c,direction", "a{0}.s2p,{0},forward\nb{0}.s2p,{0},Reverse"),
        ("file,how,c", "b{0}.s2p,rev,{0}\na{0}.s2p,fwd,{0}"),
        ("file,c,reversed", "a{0}.s2p,{0},no\nb{0}.s2p,{0},yes"),
        ("file,c,flipped", "a{0}.s2p,{0},0\nb{0}.s2p,{0},1"),
        ("c,reverse,forward", "{0},b{0}.s2p,a{0}.s2p"),
        ("file,reverse file,c", "a{0}.s2p,b{0}.s2p,{0}"),
        ("file_fwd,file_rev,c", "a{0},b{0},{0}"),
    ],
)
def test_pairs_by_manifest(write, tmp_path, header, rows):
    write_pairs(write, "a{}", "b{}")
    write("\n".join([header, rows.format(1), rows.format(2)]))
    assert_whole(read_sweep(tmp_path))


def test_pairs_of_tables(write, tmp_path):
    for way, order in (("fwd", 1), ("rev", -1)):
        columns = [(c, f, *tuner(c)[::order, ::order][:, 0]) for c in (1, 2) for f in (1, 2)]
        rows = [",".join(map(str, row)) for row in columns[::order]]
        write("\n".join(["c,f_ghz,s11,s21", *rows]), f"tuner_{way}.csv")
    assert_whole(read_sweep(tmp_path))


def test_an_analyser_that_drove_port_2_has_its_entries_in_place(write, tmp_path):
    for c in (1, 2):
        write(half(tuner(c)), f"c={c}_fwd.s2p")
        rows = (f"{f},{tuner(c)[0, 1]},{tuner(c)[1, 1]}" for f in (1, 2))
        write("\n".join(["f_ghz,s12,s22", *rows]), f"b{c}.csv")
    listed = (f"{name},{c}" for c in (1, 2) for name in (f"c={c}_fwd.s2p", f"b{c}.csv"))
    assert_whole(read_sweep(write("\n".join(["file,c", *listed]))))


def test_transmissions_that_disagree(write, tmp_path):
    write_pairs(write, "c={}_fwd", "c={}_rev")
    write(half(tuner(2)[::-1, ::-1] * 0.7), "c=2_rev.s2p")
    with pytest.warns(UserWarning, match=r"c=2_rev\.s2p.*disagree.*c=2_fwd\.s2p"):
        read_sweep(tmp_path)


def test_a_tuner_that_was_not_turned(write, tmp_path):
    write_pairs(write, "c={}_fwd", "c={}_rev")
    write(half(tuner(2)), "c=2_rev.s2p")
    with pytest.warns(UserWarning, match="turned round"):
        read_sweep(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("c=3_fwd", half(tuner(3)), "were not measured.*turn the tuner round"),
        ("c=3_fwd", half(tuner(3), padding="copies"), "were not measured.*turn the tuner round"),
        ("c=3_rev", half(tuner(3)), "no forward sweep"),
        ("c=2_rev", half(tuner(2), frequencies=(1, 3)), "frequencies .* not those of its forward"),
        ("c=2_rev", half(tuner(2), ohms=[75]), "reference .* not those of its forward"),
    ],
)
def test_a_half_without_its_partner(write, tmp_path, name, text, cause):
    write_pairs(write, "c={}_fwd", "c={}_rev")
    write(text, f"{name}.s2p")
    with pytest.raises(ValueError, match=f"{name}.s2p.*{cause}"):
        read_sweep(tmp_path)


def test_rev_in_the_name_of_a_full_two_port_is_a_word(write, tmp_path):
    for revision in (1, 2):
        write("# GHz S RI R 50\n1 .1 0 .2 0 .3 0 .4 0", f"rev{revision}.s2p")
    assert read_sweep(tmp_path).names == ("rev",)


def test_symmetric_tuners_beside_pairs_in_a_manifest(write, tmp_path):
    for name in "ab":
        write("# GHz S RI R 50\n1 .1 0 .2 0 .2 0 .1 0", f"{name}.s2p")
    write("file,c,direction\na.s2p,1,forward\nb.s2p,2,reverse")
    assert read_sweep(tmp_path).states.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    "names",
    ["c={} c={}_rev", "c={}_fwd c={}_rev", "forward/c={} reverse/c={}", "C={}_FWD C={}-flipped"],
)
@pytest.mark.parametrize("padding", ["zeros", "copies"])
@pytest.mark.parametrize("source", ["", "states.csv"])
def test_a_manifest_of_states_finds_both_directions(write, tmp_path, names, padding, source):
    write_pairs(write, *names.split(), padding=padding)
    write("file,c\nc=1.s2p,1\nc=2.s2p,2\n", "states.csv")
    assert_whole(read_sweep(tmp_path / source))


def test_a_manifest_that_lists_only_the_forward_sweeps(write, tmp_path):
    write_pairs(write, "a{}_fwd", "a{}_rev")
    assert_whole(read_sweep(write("file,c\na1_fwd.s2p,1\na2_fwd,2\n")))
    (tmp_path / "a2_rev.s2p").unlink()
    with pytest.raises(ValueError, match=r"a2_fwd\.s2p.*turn the tuner round"):
        read_sweep(tmp_path)


def test_a_listed_two_port_needs_no_partner(write, tmp_path):
    for name in ("a", "a_rev"):
        write("# GHz S RI R 50\n1 .1 0 .2 0 .3 0 .4 0", f"{name}.s2p")
    write("file,c\na.s2p,1\n")
    with pytest.warns(UserWarning, match=r"a_rev\.s2p: left out"):
        assert len(read_sweep(tmp_path)) == 1

"""Other files of each kind in tests/data/instruments."""

import json
from itertools import product

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.domain import Control, Domain
from jaxmatch.io.read import read_load, read_load_or_readings, read_sweep

DOMAIN = Domain((1e9, 2e9), (Control("Cp", 0, 10, "pF"),))
# One load at 1.5 GHz: Z = 30 + 40j ohm, Y = 0.012 - 0.016j siemens, and Γ = 0.5j.
DB = "-6.020599913"
S = np.array([[0.1 + 0.2j, 0.3 - 0.1j], [0.2 + 0.4j, -0.4j]])
ENTRIES = list(product(range(2), repeat=2))

FIELDFOX = "! FILETYPE CSV\n! DATA Freq,{}\n! FREQ UNIT MHz\n{}\nBEGIN\n1500,{}\nEND\n".format
PAIR = "! XDATA UNIT {}\n! YDATA UNIT {}".format
SIGLENT = (
    "Machine Module SVA1015X\nTrace Name,Trace A\nMeas Type,{}\nStart Frequency,+1.5E+09\n"
    "Format,{}\n\nTrace Data\nFrequency,Formatted Data\n1.5e+09,{}\n"
).format
SONNET = " Sonnet Data File\n 2 stubs, w = 3\nProject Date: 1/2/2024\n{}\nFrequency (MHz),{}\n{}\n"
SONNET = SONNET.format
QUCS = "<Qucs Dataset 24.1.0>\n<indep frequency 1>\n  +1.5e+09\n</indep>\n{}".format
DEP = "<dep {} frequency>\n  {}\n</dep>\n".format
XNEC2C = "mhz,zreal,zimag,zmag,zphase,vswr,s11,s11_real,s11_imag,gain_max,gain_viewer,fb_ratio\n"
MDIF = "VAR {}\nBEGIN ACDATA\n% F S[1,1] S[2,1] S[1,2] S[2,2]\n1e9 {} 0 .2 0 .2 0 .1 0\nEND\n"


def at(ohms, impedance=30 + 40j):
    """The load's power-wave reflection at another reference, as two cells."""
    gamma = (impedance - np.conj(ohms)) / (impedance + ohms)
    return f"{gamma.real:.12f},{gamma.imag:.12f}"


LOADS = {
    "fieldfox_db.csv": FIELDFOX("S11", PAIR("dB", "Degrees"), f"{DB},90"),
    "fieldfox_ohms.csv": FIELDFOX("S11", PAIR("Resistance", "Reactance"), "30,40"),
    "fieldfox_port_2.csv": FIELDFOX("S22", PAIR("Real", "Imaginary"), "0,0.5"),
    "fieldfox_leak.csv": FIELDFOX("S11,S21", PAIR("Real", "Imaginary"), "0,0.5,1e-4,0"),
    "fieldfox_two_units.csv": FIELDFOX("S11,S11", "! DATA UNIT dB,Degrees", f"{DB},90"),
    "fieldfox_two_blocks.csv": FIELDFOX("S11", PAIR("Real", "Imaginary"), "0,0.5")
    + FIELDFOX("S21", PAIR("dB", "Degrees"), "-80,10"),
    "fieldfox_saved_again.csv": FIELDFOX("S11;", PAIR("Real;;", "Imaginary;;"), "0;0@5")
    .replace(",", ";")
    .replace("@", ","),
    "siglent_z.csv": SIGLENT("S11", "Smith,R+jX", "30,40"),
    "siglent_y.csv": SIGLENT("S11", "Smith,G+jB", "0.012,-0.016,6.6e-9,H"),
    "siglent_ri.csv": SIGLENT("S11", "Smith,Real/Imag", "0,0.5"),
    "siglent_lin.csv": SIGLENT("S11", "Polar,Lin/Phase", "0.5,90"),
    "siglent_log.csv": SIGLENT("S22", "Smith,Log/Phase", f"{DB},90"),
    "siglent_traces.csv": SIGLENT("S11", "Smith,Real/Imag", "0,0.5")
    + SIGLENT("S21", "Polar,Log/Phase", "-80,3"),
    "ltspice_polar.txt": f"Freq.\tS11(V4)\n1.5e+09\t({DB}dB,9.0e+01°)\n",
    "ltspice_zin.txt": "Freq.\tV(n001)\tZin(v1)\n1.5e+09\t1.0,0.1\t3.0e+01,4.0e+01\n",
    "ltspice_yin.txt": "Freq.\tYin(i1)\n1.5e+09\t1.2e-02,-1.6e-02\n",
    "ltspice_z_polar.txt": "Freq.\tZin(v1)\n1.5e+09\t(33.979400087dB,53.130102354°)\n",
    "ltspice_both.txt": "Freq.\tS11(v1)\tZin(v1)\tZout(v1)\n1.5e9\t0.0,0.5\t30.0,40.0\t1.0,1.0\n",
    "ltspice_step.txt": "Freq.\tS11(v1)\nStep Information: C=1p  (Step: 2/3)\n1.5e9\t0.0,0.5\n",
    "ltspice_saved_again.csv": 'Freq.,"V(a,b)",S11(v1)\n1.50E+09,"1.0,2.0","0.0,0.5"\n',
    "not_ltspice.txt": "Freq.\tS11(real)\tS11(imag)\n1500000000\t0,0\t0,5\n",
    "sonnet_db.csv": SONNET("R 50.00000", "DB[S11],ANG[S11]", f"1500,{DB},90"),
    "sonnet_z.csv": SONNET("R 75.00000", "RE[Z11],IM[Z11]", "w = 2.0\n1500,30,40"),
    "sonnet_term.csv": SONNET("TERM 75.0 0.0", "RE[S11],IM[S11]", f"1500,{at(75)}"),
    "sonnet_complex.csv": SONNET("TERM 20 -5", "RE[S11],IM[S11]", f"1500,{at(20 - 5j)}"),
    "sonnet_fterm.csv": SONNET("FTERM 25 0 0 0", "RE[S11],IM[S11]", f"1500,{at(25)}"),
    "sonnet_padded.csv": SONNET("R,75.0,", "RE[S11],IM[S11]", f"1500,{at(75)}"),
    "reference_line.csv": f"R 7.5e1\nf (MHz),re,im\n1500,{at(75)}\n",
    "antscope.asd": '{"Corrections": {}, "Measurements": [{"x": 40, "r": 30, "fq": 1500}]}',
    "antscope.json": '{\n"Measurements": [\n{"fq": 1500, "r": 30, "x": 40}]}',
    "antscope_khz.nwl": '/"Freq(kHz)" "Rs" "Xs"/\n1500000 30,00 40,00\n',
    "xnec2c_old.csv": f"{XNEC2C}1500,30,40,50,53.1,3,{DB},{DB},13.6,2,1,0\n",
    "qucs_z.dat": QUCS(DEP("Z[1,1]", "+3.0e+01+j4.0e+01")),
    "qucs_s_first.dat": QUCS(DEP("Y[1,1]", "+1") + DEP("S[1,1]", "+0.0e+00+j5.0e-01")),
    "qucs_late.dat": DEP("S[1,1]", "+0+j0.5") + "<indep frequency 1>\n+1.5e9\n</indep>\n",
    "qucs.dat.ngspice": QUCS(DEP("ac.v(s_1_1)", "0.0e+00+j5.0e-01") + DEP("ac.s11_db", DB)),
    "palace_ports.csv": "f (GHz),|S[1][2]| (dB),arg(S[1][2]) (deg.),|S[2][2]| (dB),"
    f"arg(S[2][2]) (deg.),|S[3][2]| (dB),arg(S[3][2]) (deg.)\n1.5,-50,1,{DB},90,-60,2\n",
    "port_3.csv": "freq[Hz];re:Trc1_S33;im:Trc1_S33;\n1.5E9;0;0.5;\n",
    "port_4.csv": "freq[Hz];db:Trc1_S44;ang:Trc1_S44;db:Trc2_S14;ang:Trc2_S14;\n"
    f"1.5E9;{DB};90;-70;5;\n",
    "port_3_size.csv": "f (GHz),s33_re,s33_im,S13 (dB)\n1.5,0,0.5,-70\n",
    "port_3_ohms.csv": f"f (GHz),s33_re,s33_im,re(Zo(1)),re(Zo(3))\n1.5,{at(75)},20,75\n",
    "port_3.mdf": f"BEGIN b\n% freq S[3,3] PortZ[3]\n1.5e9 {at(75).replace(',', ' ')} 75 0\nEND\n",
    "port_3.cti": "CITIFILE A.01.00\nVAR FREQ MAG 1\nDATA S[3,3] RI\nDATA PortZ[3] RI\n"
    f"VAR_LIST_BEGIN\n1.5e9\nVAR_LIST_END\nBEGIN\n{at(75)}\nEND\nBEGIN\n75,0\nEND\n",
    "port_2.s2p": "# GHz S RI R 50\n1.5 0 0 0 0 1e-4 0 0 0.5\n",
    "one_label.mdf": 'VAR dut="4n7 1.2.3"\nBEGIN b\n% freq S[1,1]\n1.5e9 0 0.5\nEND\n',
}


@pytest.mark.parametrize("name", LOADS)
def test_one_load_from_each_program(write, name):
    load = read_load_or_readings(write(LOADS[name], name), DOMAIN)
    assert_array_equal(load.frequency, [1.5e9])
    assert_allclose(load.gamma, [0.5j], atol=1e-9)


def test_xnec2c_where_its_logarithms_could_pass_for_a_reflection(write):
    gamma = (900 + 100j - 50) / (900 + 100j + 50)
    log = 20 * np.log10(gamma)
    assert abs(log) < 1
    text = f"{XNEC2C}7,900,100,905,6,18,{log.real},{log.real},{log.imag},2,1,0\n"
    assert_allclose(read_load(write(text)).gamma, [gamma])


def test_units_that_only_the_program_implies(write):
    assert read_load(write("Freq.\tS11(v1)\n1.8e+06\t0.1,0.2\n")).frequency == [1.8e6]
    low = SIGLENT("S11", "Smith,R+jX", "30,40").replace("1.5e+09", "1.8e+06")
    assert read_load(write(low)).frequency == [1.8e6]
    small = SONNET("R 50.0", "MAG[S11],ANG[S11]", "1500,0.5,2")
    assert_allclose(np.angle(read_load(write(small)).gamma, deg=True), [2])


@pytest.mark.parametrize(
    "note",
    [
        *("Params: S21", "S1P File: Measurement: S21:", "S1P File: Measurements: S12:", "S21"),
        *("Measurement: s43", "Params: S21 S12", "Parameter = S[2,1]", "Tr1: S21 Log Mag"),
        *("freq[Hz]  re:Trc1_S21  im:Trc1_S21", "Freq MagS21 AngS21", "Correction: S21(ON U)"),
        *("S11 -> S21\n! freq[Hz] S11[Re] S11[Im]", "Channel 1, Meas Type: Sdd21"),
    ],
)
def test_a_transmission_is_no_load(write, note):
    with pytest.raises(ValueError, match=r"line 1: .*holds a transmission, S(21|12|43)"):
        read_load(write(f"! {note}\n# GHz S RI R 50\n1 .1 0", "a.s1p"))


@pytest.mark.parametrize(
    "note",
    [
        *("Params: S11", "S1P File: Measurement: S22:", "Params: S11 S21", "S11 -> S33"),
        *("Antenna of a Galaxy S21", "Parameters = {S21=3; w=1}", "Serial: S1234", "Ser. no. S12"),
        *("Correction: S11(Full 2 Port) S21(Full 2 Port)", "Measurement: S11\n! S21 was -60 dB"),
    ],
)
def test_notes_that_leave_a_load_alone(write, note):
    assert read_load(write(f"! {note}\n# GHz S RI R 50\n1 .1 0", "a.s1p")).gamma == [0.1]


@pytest.mark.parametrize(
    ("name", "text", "doubt"),
    [
        ("a.s1p", "! S21 of the filter\n# GHz S RI R 50\n1.5 0 0.5", "names a transmission"),
        ("a.csv", "f_ghz,s33_re,s33_im,s13_re,s13_im,s43_re,s43_im\n1.5,0,.5,0,0,.1,0", "reaches"),
        ("a.txt", "Freq.\tS11(v1)\tZin(v1)\n1.5e9\t0.0,0.5\t0.6,0.8\n", "check the reference"),
        ("a.dat", QUCS("<indep Z0 1>\n+75\n</indep>\n" + DEP("S[1,1]", "+0+j.5")), "Z0 is not 50"),
    ],
)
def test_doubts(write, name, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert_allclose(read_load(write(text, name)).gamma, [0.5j])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", FIELDFOX("S11", "! DATA UNIT dB", "-6"), "no phase"),
        ("a.csv", FIELDFOX("S11,S21", "! DATA UNIT dB", "-6,-3"), "no phase"),
        ("a.csv", FIELDFOX("S21", PAIR("Real", "Imaginary"), "0,0.5"), "holds a transmission"),
        ("a.csv", FIELDFOX("S11", PAIR("U", "V"), "0,0.5"), "not understood|expected a header"),
        ("a.csv", "Params: S21\nf (GHz),re,im\n1,.1,0", "line 1: .*holds a transmission"),
        ("a.csv", SIGLENT("S11", "Log Mag", "-6"), "no phase"),
        ("a.csv", SIGLENT("S21", "Smith,Real/Imag", "0,0.5"), "holds a transmission"),
        ("a.csv", SIGLENT("S21", "Smith,R+jX", "30,40,4e-9,H"), "holds a transmission"),
        ("a.csv", SIGLENT("S21", "Smith,G+jB", ".01,.01,4e-9,H"), "holds a transmission"),
        ("a.txt", "Freq.\tS11(v1)\n1e9\t(-3.0dB,4.0°)\n2e9\t0.1,0.2\n", "line 3: "),
        ("a.txt", "Freq.\tV(out)\n1e9\t(-3.0dB,4.0°)\n", "expected a header.*V.out"),
        ("a.csv", SONNET("FTERM 50 0 1 0", "RE[S11],IM[S11]", "1,0,0"), "not a plain impedance"),
        ("a.csv", SONNET("R 75\nZ0 = 50", "RE[S11],IM[S11]", "1,0,0"), "several reference"),
        ("a.csv", SONNET("R 0.0", "RE[S11],IM[S11]", "1,0,0"), "over 0 ohm"),
        ("a.csv", SONNET("R 50", "RE[S11],IM[S11]", "1,0,0\nx2,0,0"), "line 7: .*not a number"),
        ("a.asd", '{"Measurements": [{"fq": 1, "r": 50', "not whole JSON"),
        ("a.asd", '{"Measurements": [{"fq": 1, "r": "50", "x": 0}]}', "measurement 1 needs"),
        ("a.asd", '{"Measurements": []}', "there are no data"),
        ("a.asd", "[1]", "no list of 'Measurements'"),
        ("a.dat", QUCS(DEP("dBS11", DB)), "no array such as S.1,1."),
        ("a.dat", QUCS(DEP("S[2,1]", "+.1")), "holds a transmission"),
        ("a.dat", QUCS(DEP("S[1,1]", "+.1\n+.2")), "line 5: 1 values are declared"),
        ("a.dat", QUCS(DEP("S[1,1]", "+.1 +.2")), "line 6: expected one value"),
        ("a.dat", QUCS("<dep S[1,1] frequency>\n+.1"), "line 5: this block has no </dep>"),
        ("a.dat", QUCS("<dep S[1,1] frequency C>\n+.1\n</dep>"), "no <indep> gives .* 'C'"),
        ("a.dat", QUCS("<indep C 99999999999>\n"), "over the limit"),
        ("a.csv", "f_ghz,s11_re,s11_im,s41_re,s41_im\n1,0,0.5,0.8,0", "two-port data"),
        ("a.csv", "f_ghz,s11,s22,s33\n1,.1j,.2j,.3j", "3 ports"),
    ],
)
def test_what_cannot_be_known_is_named(write, name, text, cause):
    with pytest.raises(ValueError, match=f"{name}.*({cause})"):
        read_load(write(text, name))


def test_antscope_writes_null_for_what_is_not_finite(write):
    points = [{"fq": f, "r": None if f == 2 else 50, "x": 0} for f in range(1, 7)]
    with pytest.warns(UserWarning, match="1 of 6 points are dropped"):
        assert not read_load(write(json.dumps({"Measurements": points}), "a.asd")).gamma.any()


def cells(s, form="{0.real:.15e},{0.imag:.15e}"):
    return [form.format(s[entry]) for entry in ENTRIES]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
def test_ltspice_steps_of_two_parameters(write, encoding):
    steps = {"C=4.7p L=2.2µ": (4.7e-12, 2.2e-6), "C=500f L=1m": (5e-13, 1e-3)}
    steps["C=1K L=2Meg"] = (1e3, 2e6)
    text = "Freq.\t" + "\t".join(f"S{i + 1}{j + 1}(v1)" for i, j in ENTRIES) + "\n"
    for run, step in enumerate(steps, 1):
        text += (
            f"Step Information: {step}  (Run: {run}/3)\n1e6\t" + "\t".join(cells(S / run)) + "\n"
        )
    sweep = read_sweep(write(text.encode(encoding), "a.txt"))
    assert (sweep.names, sweep.controls.tolist()) == (("C", "L"), sorted(map(list, steps.values())))
    assert_allclose(sweep.s, [S / 2, S, S / 3])


SONNET_LABELS = ",".join(f"{p}[S{i + 1}{j + 1}]" for i, j in ENTRIES for p in ("RE", "IM"))


def sonnet_run(c, line, ohms):
    s = skrf.network.renormalize_s(S[None] / c, 50, np.resize(ohms, (1, 2)))[0]
    return SONNET(line, SONNET_LABELS, f"h = 1.6\nCp = {c}\n1500,{','.join(cells(s))}")


def test_sonnet_runs_each_at_its_own_reference(write):
    runs = [(2, "R 75.0", [75]), (1, "TERM 25 0 100 0", [25, 100]), (3, "R 50.0", [50])]
    sweep = read_sweep(write("".join(sonnet_run(*run) for run in runs)))
    assert (sweep.names, sweep.controls.tolist()) == (("Cp",), [[1], [2], [3]])
    assert_allclose(sweep.s, [S, S / 2, S / 3], atol=1e-12)


def test_a_reference_above_the_first_run_holds_for_all(write):
    second = sonnet_run(2, "", [75])
    text = sonnet_run(1, "R 75.0", [75]) + second[second.index("h = ") :]
    assert_allclose(read_sweep(write(text)).s, [S, S / 2], atol=1e-12)


def test_sonnet_runs_in_a_folder(write, tmp_path):
    for run, c in enumerate((2.5, 1.5)):
        write(sonnet_run(c, "R 75.0", [75]), f"stub_{run}.csv")
    sweep = read_sweep(tmp_path)
    assert (sweep.names, sweep.controls.tolist()) == (("Cp",), [[1.5], [2.5]])


def test_qucs_pairs_each_row_with_its_setting(write):
    axes = {"frequency": [2e9, 1e9], "C": [1, 2, 3], "L": [5, 4]}
    text = "<Qucs Dataset 0.0.19>\n"
    for name, values in axes.items():
        text += (
            f"<indep {name} {len(values)}>\n" + "".join(f"{x:+e}\n" for x in values) + "</indep>\n"
        )
    rows = [
        (c / 10, coil / 10, f / 1e10, 0.1) for coil in (5, 4) for c in (1, 2, 3) for f in (2e9, 1e9)
    ]
    for (i, j), column in zip(ENTRIES, zip(*rows, strict=True), strict=True):
        body = "".join(f"  {x:+e}-j1.0e-02\n" for x in column)
        text += f"<dep S[{i + 1},{j + 1}] frequency C L>\n{body}</dep>\n"
    sweep = read_sweep(write(text, "a.dat"))
    assert (sweep.names, len(sweep)) == (("C", "L"), 12)
    assert_allclose(sweep.s[:, 0], sweep.controls / 10 - 0.01j)
    assert_allclose(sweep.s[:, 1, 0].real * 1e10, sweep.frequency)


@pytest.mark.parametrize("ports", ["14", "34", "23"])
@pytest.mark.parametrize("label", ["S{}{}", "S[{}][{}]"])
def test_a_tuner_on_any_two_ports(write, ports, label):
    names = [label.format(ports[i], ports[j]) for i, j in ENTRIES]
    header = ",".join(f"{part}({name})" for name in names for part in ("re", "im"))
    assert_allclose(read_sweep(write(f"f (GHz),{header}\n1,{','.join(cells(S))}")).s, [S])


@pytest.mark.parametrize(
    "variables",
    [
        ('part="GRM 4R7"', 'part="GRM 5R6"'),
        ('part="low"', 'part="high"'),
        ('part="0. .80 A"', 'part="1. .90 B2"'),
        ('T = 25\nVAR part="low"', 'T = 25\nVAR part="high"'),
    ],
)
def test_mdif_states_that_only_text_tells_apart(write, variables):
    text = "".join(map(MDIF.format, variables, (0.1, 0.15)))
    with pytest.raises(ValueError, match=r"part'? (are text|is no setting)") as caught:
        read_sweep(write(text, "a.mdf"))
    assert "name the files" not in str(caught.value)

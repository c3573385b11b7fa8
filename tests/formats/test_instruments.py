"""Small files in the manner of each instrument and simulator."""

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.domain import Control, Domain
from jaxmatch.io.read import read_load, read_load_or_readings, read_sweep

DOMAIN = Domain((1e9, 2e9), (Control("Cp", 0, 10, "pF"),))
# One load at 1.5 GHz: Z = 30 + 40j ohm, which is 50 ohm at 53.13 degrees, and Γ = 0.5j.
DB, THETA = "-6.020599913", "53.13010235"
AT_75 = "{0.real:.12f}{1}{0.imag:.12f}".format
G75 = (30 + 40j - 75) / (30 + 40j + 75)
CITI = "CITIFILE A.01.00\nVAR FREQ MAG 1\n{}\nVAR_LIST_BEGIN\n1.5e9\nVAR_LIST_END\n{}"
S = np.array([[0.1, 0.3], [0.2, 0.4]])
ENTRIES = ("11", "21", "12", "22")
PARTS = ",".join(f"s{entry}_{part}" for entry in ENTRIES for part in ("re", "im"))
VALUES = "0.1,0,0.2,0,0.3,0,0.4,0"

LOADS = {
    "antscope2.csv": "#Frequency(MHz);R;X\n1500.000000,30.00,40.00\n",
    "comma_locale.csv": "Fq (MHz);R (Ω);X (Ω);|Z|;SWR;RL (dB)\n1500,0;30,0;40,0;50;3;6,02\n",
    "vnaj.csv": "Frequency(Hz),Return Loss(dB),Phase(deg),Rs,SWR,Xs,|Z|,Theta\n"
    "1500000000,-6.02,90.0,30,3.00:1,40,50,53.1\n",
    "vnaj_sheet.csv": "Frequency (Hz);Returnloss (dB);Returnphase (°);Transmissionloss (dB);"
    "Transmissionphase (°);Rs (Ohm);Xs (Ohm);|Z| (Ohm);Magnitude;SWR;Theta;GroupDelay (nS)\n"
    "1500000000;-6,02;90;0;0;30;40;50;0,5;3;53,1;0\n",
    "return_loss.csv": f"f (MHz),Return loss (dB),Phase (deg)\n1500,{DB[1:]},90\n",
    "eznec.txt": '"EZNEC+ ver. 5.0"\n"Dipole","1/2/2025 12:48:36"\n"Alt Z0: ",75\n'
    '"Freq MHz","Src #","R","X","SWR (50 ohms)","SWR (alt. Z0)"\n1500,1,30,40,3,3.3\n',
    "hfss_z.csv": '"Freq [GHz]","im(Z(1,1)) []","re(Z(1,1)) []"\n1.5,40,30\n',
    "kohm.csv": '"Freq [GHz]","re(Zt(a_T1,a_T1)) [kOhm]","im(Zt(a_T1,a_T1)) [ohm]"\n1.5,.03,40',
    "hfss_y.csv": '"Freq [GHz]","re(Y(1,1)) []","im(Y(1,1)) []"\n1.5,0.012,-0.016\n',
    "hfss_named.csv": '"Freq [MHz]","mag(St(feed_T1,feed_T1)) []","ang_rad(St(feed_T1,feed_T1)) '
    '[rad]","VSWRt(feed_T1) []"\n1500,0.5,1.57079632679,3\n',
    "hfss_mode.csv": '"h [mm]","Freq [GHz]","dB20(S(P1:1,P1:1)) []","cang_deg(S(P1:1,P1:1)) [deg]"'
    f"\nNom,1.5,{DB},-270\n",
    "hfss_one_run.csv": '"Freq [GHz]","re(S(1,1)) [] - h=\'1mm\'","im(S(1,1)) [] - h=\'1mm\'"\n'
    "1.5,0,0.5\n",
    "z_polar.csv": f"f (MHz),|Z| (ohm),Phase (deg)\n1500,50,{THETA}\n",
    "z_bare_polar.csv": f"f (MHz),Mag (ohm),Angle (deg)\n1500,50,{THETA}\n",
    "z_named_polar.csv": f"f (MHz),Z,Theta\n1500,50,{THETA}\n",
    "z_parts.csv": "f (MHz),Zin_real,Zin_imag\n1500,30,40\n",
    "z_glued.csv": "f (MHz),ReZ,ImZ\n1500,30,40\n",
    "z_words.csv": "Frequency,Resistance,Reactance\nMHz,ohm,ohm\n1500,30,40\n",
    "z_real_ohm.csv": "f (MHz),Real (Ohm),Imag (Ohm)\n1500,30,40\n",
    "z_and_parallel.csv": "f (MHz),Rp,Xp,Rs,Xs\n1500,83.3,62.5,30,40\n",
    "z_small_phase.csv": "f (MHz),R,X,Mag,Phase\n1500,30,40,50,0.927\n",
    "z_beside_gamma.csv": "f (MHz),R,X,Mag,Phase (deg)\n1500,30.1,40.1,0.5,90\n",
    "z_beside_s.csv": "f (MHz),S11 re,S11 im,R,X,|Z|\n1500,0,0.5,30,40,50\n",
    "z_cell.csv": "f (MHz),Z (ohm)\n1500,30+j40\n",
    "librevna.csv": "Frequency,S11_Magnitude,S11_Magnitude (linear),S11_Phase,S11_Unwrapped Phase,"
    "S11_VSWR,S11_Resistance,S11_Reactance,S11_Inductance,S11_Quality Factor,S11_Group delay\n"
    f"1.5e+09,{DB},0.5,90,-270,3,30,40,4e-9,1.3,1e-9\n",
    "linear_magnitude.csv": "Frequency,S11_Magnitude,S11_Phase\n1.5e+09,0.5,90\n",
    "mag_in_db.csv": f"Frequency,S11 Mag,S11 Phase\n1.5e+09,{DB},90\n",
    "z_in_one.csv": "f (MHz),R+jX\n1500,30+j40\n",
    "reference_column.csv": f"f (MHz),re,im,Reference (ohm)\n1500,{AT_75(G75, ',')},75\n",
    "named_zo.csv": f"f (MHz),re(S(a,a)),im(S(a,a)),re(Zo(a))\n1500,{AT_75(G75, ',')},75\n",
    "hfss_setup.csv": "f (MHz),re(S11) [] - Setup1 : Sweep,im(S11) [] - Setup1 : Sweep\n1500,0,.5",
    "nanovna.csv": "Frequency(Hz),S11 Real,S11 Imag,S21 Real,S21 Imag\n1500000000,0,0.5,1e-5,0\n",
    "nanovna_db.s2p": f"# HZ S DB R 50\n1500000000 {DB} 90 -80 10 0 0 0 0\n",
    "nanovna_75.s2p": f"# HZ S RI R 75\n1500000000 {AT_75(G75, ' ')} 0 0 0 0 0 0\n",
    "anritsu.txt": "!MS46122B\n!PARAMETER:\tS11\tS11\nPNT\tFREQ1.MHZ\tLOGMAG1\tFREQ2.MHZ\t"
    f"PHASE2.DEG\n1\t1500\t{DB}\t1500\t90\n",
    "anritsu_ri.csv": "!PARAMETER:,S11\nPNT,FREQ1.GHZ,REAL1,IMAG1\n1,1.5,0,0.5\n",
    "fieldfox.csv": "! FILETYPE CSV\n! DATA Freq,S11 Real,S11 Imag\n! FREQ UNIT MHz\nBEGIN\n"
    "1500,0,0.5\nEND\n",
    "pna.csv": f"!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG)\n1.5e9,{DB},90\nEND",
    "cmt.csv": f"! CMT\n! Stimulus(Hz),\tS11 Log Mag (dB),\tS11 Phase (deg)\n1.5E+09,\t{DB},\t90\n",
    "rohde.csv": f"# Version 1.00\nfreq[Hz];db:Trc1_S11;ang:Trc1_S11;\n1.5E9;{DB};90;\n",
    "cst_aligned.txt": "   Frequency / GHz      S1,1/abs,dB      S1,1/arg,degrees\n"
    f"------------------------------\n   1.5     {DB}     90\n\n",
    "cst.txt": '#Parameters = {Z0=3}\n#"Frequency / MHz"\t"S1,1 (12) [Mag]"\t"S1,1 (12) [Pha in '
    'deg]"\n#-----\n1500\t0.5\t90\n',
    "cst_reference.txt": '#"Frequency / GHz"\t"S1(1),1(1) [Real Part]"\t"S1(1),1(1) [Imaginary '
    f'Part]"\t"Ref.Imp. [Real Part]"\t"Ref.Imp. [Imaginary Part]"\n'
    f"1.5\t{AT_75(G75, chr(9))}\t75\t0",
    "hfss_zo.csv": f'"Freq [GHz]","re(S(1,1)) []","im(S(1,1)) []","re(Zo(1)) []"\n'
    f"1.5,{AT_75(G75, ',')},75\n",
    "ads_polar.txt": "freq\tS(1,1)\n1.500 GHz\t0.500 / 90.000\n",
    "ads_unquoted.csv": "freq,S(1,1)\n1.500 GHz,0.000 + j0.500\n",
    "numpy.csv": "# freq_hz,gamma\n (1.5e+09+0.0e+00j), (0.0e+00+5.0e-01j)\n",
    "python.csv": "freq_hz,s11\n1.5e9,0.5j\n",
    "matlab.csv": "freq_hz;S11\n1500000000;-0+0,5i\n",
    "tuple.csv": "freq_hz,S11\n1500000000,(0.0,0.5)\n",
    "angle_sign.csv": f"freq_hz,S11\n1500000000,{DB} dB ∠ 90°\n",
    "attributes.mdf": 'BEGIN b\n# Date(string) = "1 May"\n# Z0(real) = 7.5e1\n'
    f"% freq(real) S[1,1](complex)\n1.5e9 {AT_75(G75, ' ')}\nEND\n",
    "unit_attribute.mdf": "BEGIN b\n# FreqUnit = MHz\n% freq S[1,1](complex)\n1500 0 0.5\nEND\n",
    "unit_bracket.mdf": "BEGIN b\n% freq[MHz](real) S[1,1](complex)\n1500 0 0.5\nEND\n",
    "unit_round.mdf": "BEGIN b\n% Frequency (kHz) S[1,1](complex)\n1500000 0 0.5\nEND\n",
    "unit_glued.mdf": "BEGIN b\n% freqGHz(1) S[1,1](3) vswr(1)\n1.5 0 0.5 3\nEND\n",
    "real_first.cti": CITI.format(
        "DATA swr MAG\nDATA S[1,1] RI\nDATA PortZ[1] MAG",
        f"BEGIN\n3\nEND\nBEGIN\n{AT_75(G75, ',')}\nEND\nBEGIN\n75\nEND\n",
    ),
    "constant.cti": CITI.format(
        "CONSTANT Z0 75\nDATA S[1,1] RI\nDATA rl DB",
        f"BEGIN\n{AT_75(G75, ',')}\nEND\nBEGIN\n6\nEND",
    ),
    "ohms_in_options.s1p": f"# GHz S RI R +7.5E+01ohm\n1.5 {AT_75(G75, ' ')}\n",
    "hfss_ports.s1p": f"!Data is not renormalized\n# GHZ S RI\n1.5 {AT_75(G75, ' ')}\n"
    "! Gamma ! 0 31\n! Port Impedance75 0\n",
}


@pytest.mark.parametrize("name", LOADS)
def test_one_load_from_each_program(write, name):
    load = read_load_or_readings(write(LOADS[name], name), DOMAIN)
    assert_array_equal(load.frequency, [1.5e9])
    assert_allclose(load.gamma, [0.5j], atol=1e-9)


@pytest.mark.parametrize(
    "note",
    [
        *("# Z0 = 7.500000e+01", "Z0: +75", "Zo=75Ω", "Z_0 = 0.075 kOhm", "Z₀ = 75 Ω", "Zref 75"),
        *("Z0 (ohm),75", "Z0,75,0", "Z0 = (75+0j)", "Ref. Impedance [Ohm]: 7,5E1", '"Z0","75,0"'),
        *("! Normalized to 75 ohms", "75 ohm system", "Impedance: 75 ohm", "Reference: 75 Ohm"),
        *("reference_impedance_ohm: 75", "Z0 - 75 ohm", "Z0 ≈ 75 Ω", "PORT.IMPEDANCE: 75.000"),
        *("System Z0 is 75, 201 points", "# MHz S RI R 75", "Port 1 Z0 = 75.", "Z0 [kohm] = .075"),
    ],
)
@pytest.mark.parametrize("layout", ["{}\nf_mhz,re,im\n1500,0,0", "f_mhz,re,im\n#{}\n1500,0,0"])
def test_spellings_of_the_reference(write, note, layout):
    assert_allclose(read_load(write(layout.format(note))).gamma, [0.2])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "Z0 = -50\nf_mhz,re,im\n1,0,0", "line 1: the reference must be over 0"),
        ("a.csv", "Z0 = auto\nf_mhz,re,im\n1,0,0", "line 1: the reference in .* not a plain"),
        ("a.csv", "Z0 = 1,000 ohm\nf_mhz,re,im\n1,0,0", "not a plain number"),
        ("a.csv", "Z0 = 75000 mOhm\nf_mhz,re,im\n1,0,0", "not a plain number"),
        ("a.csv", "Z0 set to 500 ohm\nf_mhz,re,im\n1,0,0", "not a plain number"),
        ("a.csv", "f_mhz,s11\n1,(0.3)\n2,(0.1+0.2j)", "line 2: .* is ambiguous"),
        ("a.csv", "f_mhz,S11 lin mag,S11 deg\n1,-3,0", "a magnitude is negative"),
        ("a.csv", "Z0 = 50, 75\nf_mhz,re,im\n1,0,0", "several reference"),
        ("a.csv", "f_mhz,re,im\n1,0,0\n# Z0 = 75\n2,0,0", "changes the reference"),
        ("a.csv", "f_mhz,re,im,Ref.Imp. [Im]\n1,0,0,5", "no complete reference"),
        ("a.csv", "f_mhz,re,im,Z0 of cable\n1,0,0,75", "'Z0 of cable' seems to give the ref"),
        ("a.csv", "! not renormalised\nf_mhz,re,im\n1,0,0", "reference is unknown"),
        ("a.s1p", "!Data is not renormalized\n# GHz S RI R\n1 0 0", "reference is unknown"),
        ("a.s1p", "# GHz S RI R\n1 0 0", "line 1: R must"),
        ("a.s1p", "! Z0 = 75\n# GHz S RI\n1 0 0", "a comment gives a reference"),
        ("a.csv", "f_mhz,Mag,Phase (deg)\n1,43,-28\n2,47,-3", "too large for S"),
        ("a.csv", "f_mhz,R,|X|\n1,30,40", "lacks its other half|expected a header"),
        ("a.csv", "f_mhz,dB10(S11),ang_deg(S11)\n1,-3,90", "'dB10.S11.' is not understood"),
        ("a.csv", "f_mhz,R (normalised),X (normalised)\n1,0.6,0.8", "it has .*normalised"),
        ("a.csv", "Measurement: S21\nf_mhz,re,im\n1,0,0", "no S11"),
        ("a.csv", "!PARAMETER:,S21\nPNT,FREQ1.GHZ,REAL1,IMAG1\n1,1,0,0", "no S11"),
        ("a.csv", "PNT,FREQ1.GHZ,REAL1,IMAG1\n1,1,0,0", "says which parameter"),
        ("a.csv", "f_mhz,re(Z11),im(Z11),re(Z21),im(Z21)\n1,1,0,1,0", "no Z12 or Z22"),
        ("a.csv", "f_mhz,Src #,R,X\n1,1,50,0\n1,2,30,0", "several loads"),
        ("a.csv", "f_mhz,re,im,hand\n1,0,0,on\n1,0.05,0,off", "text under 'hand'"),
        ("a.s2p", "# Hz S RI R 50\n1 0.1 0 0.9 0 0 0 0 0", "two-port data"),
        ("a.mdf", "BEGIN b\n# MHz S RI\n% f_GHz n11x n11y\n1 0 0\nEND", "GHz or MHz"),
        ("a.mdf", "BEGIN b\n% freq_THz S[1,1](complex)\n1 0 0\nEND", "unit .* is unclear"),
        ("a.csv", "Frequency,S11\n1e9,-3", "no phase"),
        ("a.csv", "Freq (MHz),SWR\n1,1.5", "no phase"),
        ("a.csv", "Freq (MHz),SWR,Return loss (dB),|Z|\n1,1.5,14,60", "no phase"),
        ("a.csv", "Freq(Hz),S11(DB),S21(DB)\n1e9,-3,-5", "no phase"),
        ("a.csv", "1e9,-3\n2e9,-4", "no phase"),
        ("a.csv", "Frequency, Formatted Data, Formatted Data\n1e9,-3,0", "no phase"),
        ("a.csv", "!PARAMETER:,S11\nPNT,FREQ1.GHZ,LOGMAG1\n1,1,-3", "no phase"),
        ("a.txt", '#"Frequency / GHz"\t"S1,1 [Magnitude in dB]"\n#---\n1\t-3', "no phase"),
        ("a.s1p", "# Hz S DB R 50\n1 -3\n2 -4\n3 -5", "no phase"),
        ("a.mdf", "BEGIN b\n% freq(real) S[1,1](real)\n1 0\nEND", "no phase"),
        ("a.cti", CITI.format("DATA S[1,1] MAG", "BEGIN\n0.5\nEND"), "no phase"),
    ],
)
def test_what_cannot_be_known_is_named(write, name, text, cause):
    with pytest.raises(ValueError, match=f"{name}.*({cause})"):
        read_load(write(text, name))


@pytest.mark.parametrize(
    ("name", "text", "doubt"),
    [
        ("a.s1p", "!Data is not renormalized\n# GHz S RI R 50\n1.5 0 0.5", "only if the ports"),
        ("a.s2p", "# GHz S RI R 50\n1.5 0 0.5 0.1 0 0 0 0 0", "S21. reaches 0.1"),
        ("a.csv", "f_ghz,s11_re,s11_im,R,X\n1.5,0,0.5,45,60", "without the column.* R, X"),
    ],
)
def test_doubts_about_a_load(write, name, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert_allclose(read_load(write(text, name)).gamma, [0.5j])


@pytest.mark.parametrize("encoding", ["cp932", "gbk", "big5", "utf-8"])
def test_notes_in_other_scripts_lose_no_row(write, encoding):
    notes = ["東京", "動作", "反射，波形", "天板", "判定"]  # noqa: RUF001
    rows = [f"{row + 1},0.{row},0,{note}" for row, note in enumerate(notes)]
    text = "\r\n".join(["f_mhz,re,im,note", *rows])
    assert_allclose(read_load(write(text.encode(encoding))).gamma, np.arange(5) / 10)


@pytest.mark.parametrize("waves", ["power", "pseudo", "traveling"])
@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_port_impedances_as_scikit_rf_writes_them(tmp_path, waves, form):
    rng = np.random.default_rng(1)
    s = rng.uniform(-0.2, 0.2, (4, 2, 4)).view(complex)
    z0 = rng.uniform(30, 80, (4, 2)) + 1j * rng.uniform(-9, 9, (4, 2))
    network = skrf.Network(f=[1, 2, 3, 4], f_unit="GHz", s=s, z0=z0, s_def=waves)
    network.write_touchstone(tmp_path / "a.s2p", write_z0=True, form=form)
    expected = skrf.network.renormalize_s(s, z0, 50, waves)
    assert_allclose(read_sweep(tmp_path / "a.s2p").s, expected, atol=1e-11)


def two_states(extra_labels, extra_cells):
    rows = [(c, f) for c in (1, 2) for f in (1, 2, 3)]
    body = [f"{c},{f},{VALUES},{extra_cells.format(c=c, x=c + f / 7)}" for c, f in rows]
    return "\n".join([f"Cp (pF),f_ghz,{PARTS},{extra_labels}", *body])


@pytest.mark.parametrize(
    "label",
    [
        *("S11_VSWR", "VSWR(1) []", "S21 Group Delay (ns)", "GroupDelay(2;1) [ns]", "S21_delay"),
        *("S22 Return Loss", "Insertion loss (dB)", "S11 R (ohm)", "S11_Impedance (absolute)"),
        *("S21_Resistance", "re(Zin)", "S21 Unwrapped Phase", "S11_dB", "Mismatch loss"),
    ],
)
def test_derived_columns_are_no_controls(write, label):
    assert read_sweep(write(two_states(label, "{x}"))).names == ("Cp",)


@pytest.mark.parametrize("label", ["S21_ripple", "Input VSWR", "X (ohm)"])
def test_other_results_are_left_out_with_a_warning(write, label):
    with pytest.warns(UserWarning, match="a result and no control"):
        assert read_sweep(write(two_states(label, "{x}"))).names == ("Cp",)


def test_an_unknown_column_that_never_rests_is_pointed_out(write):
    with pytest.warns(UserWarning, match="'K' changes during a sweep"):
        assert read_sweep(write(two_states("K", "{x}"))).names == ("Cp", "K")


@pytest.mark.parametrize(
    "name", ["R", "X", "Z", "theta", "Rs", "delay", "pos12", "S12", "gamma_set"]
)
def test_controls_may_have_such_names(write, name):
    sweep = read_sweep(write(two_states(name, "{c}")))
    assert (sweep.names, sweep.states.tolist()) == (("Cp", name), [[1, 1], [2, 2]])


def test_anritsu_with_four_traces(write):
    labels = ",".join(f"FREQ{n}.GHZ,LINMAG{n},PHASE{n}.DEG" for n in (1, 2, 3, 4))
    text = f"MS4644B\n!PARAMETER:,S11,S12,S21,S22\nPNT,{labels}\n1,2,.1,0,2,.3,0,2,.2,0,{{}},.4,0"
    assert_allclose(read_sweep(write(text.format(2))).s, [S])
    with pytest.raises(ValueError, match="frequency column, found 4 that differ"):
        read_sweep(write(text.format(3)))


def named_ports(one, two):
    order = [(two, two), (one, one), (two, one), (one, two)]
    labels = [f'"{part}(S({a},{b})) []"' for a, b in order for part in ("re", "im")]
    return f'"Freq [GHz]",{",".join(labels)}\n1,0.4,0,0.1,0,0.2,0,0.3,0\n'


@pytest.mark.parametrize("ports", ["P1 P2", "In Out", "tx_T1 Ant_T1", "1:1 2:1", "coax Out"])
def test_named_ports(write, ports):
    assert_allclose(read_sweep(write(named_ports(*ports.split()))).s, [S])


def test_ports_whose_names_give_no_order(write):
    with pytest.warns(UserWarning, match="'east' comes first"):
        assert_allclose(read_sweep(write(named_ports("west", "east"))).s, [S[::-1, ::-1]])


def test_hfss_columns_for_each_state(write):
    states = [("500fF", "2nH"), ("1pF", "2nH"), ("1pF", "3nH")]
    labels, cells = ['"Freq [GHz]"'], ["1"]
    for entry in ENTRIES:
        for part in ("re", "im"):
            for index, (c, coil) in enumerate(states):
                trace = f"{part}(S({entry[0]},{entry[1]})) []"
                labels.append(f"\"{trace} - $Cp='{c}' h='1.6mm' L='{coil}'\"")
                cells.append(str(index / 10 if part == "im" else int(entry) / 100))
    sweep = read_sweep(write(f"{','.join(labels)}\n{','.join(cells)}"))
    assert (sweep.names, sweep.units) == (("Cp", "L"), ("pF", "nH"))
    assert sweep.controls.tolist() == [[0.5, 2], [1, 2], [1, 3]]
    assert_allclose(sweep.s[:, 1, 0], [0.21, 0.21 + 0.1j, 0.21 + 0.2j])


def test_cst_writes_each_curve_under_the_last(write):
    ohms, text = (25, 75), ""
    for row, column in np.ndindex(2, 2):
        for run, c in enumerate((3.3, 1.5), 1):
            value = skrf.network.renormalize_s(S[None] / c + 0j, 50, ohms)[0, row, column]
            name = f"S{row + 1},{column + 1} ({run})"
            text += f'#Parameters = {{C={c}; h=1.6}}\n#"Frequency / GHz"\t"{name} [Re]"\t'
            text += f'"{name} [Im]"\t"Ref.Imp. [Re]"\t"Ref.Imp. [Im]"\n#-------\n'
            text += "".join(f"{f}\t{AT_75(value, chr(9))}\t{ohms[column]}\t0\n" for f in (1, 2))
    sweep = read_sweep(write(text, "a.txt"))
    assert (sweep.names, sweep.states.tolist()) == (("C",), [[1.5], [3.3]])
    assert_allclose(sweep.s[::2], [S / 1.5, S / 3.3], atol=1e-9)
    with pytest.raises(ValueError, match="2 sets of data"):
        read_load_or_readings(write(text, "a.txt"), DOMAIN)


CST = "! TOUCHSTONE file generated by CST\n! Parameters = {{h=1.6; Cp={c}; metal=PEC}}\n"
HFSS = "! Exported from HFSS\n!   Variables:\n!     $er = 4.4\n!     Cp = {c}pF\n!     w = 2*h\n!\n"


def write_runs(write, comment, stems):
    for stem, c in zip(stems.split(), (4.7, 1.2, 2.2), strict=True):
        write(f"{comment.format(c=c)}# GHz S RI R 50\n1 {c / 10} 0 .2 0 .3 0 .4 0\n", f"{stem}.s2p")


@pytest.mark.parametrize("comment", [CST, HFSS, "! Variation: Cp='{c}pF' h='1mm'\n"])
@pytest.mark.parametrize(
    "stems", ["t_1 t_2 t_3", "t t_1 t_2", "a b c", "run=1 run=2 run=3", "cp_1 cp_2 cp_3"]
)
def test_runs_take_their_settings_from_comments(write, tmp_path, comment, stems):
    write_runs(write, comment, stems)
    sweep = read_sweep(tmp_path)
    assert (sweep.names, sweep.controls.tolist()) == (("Cp",), [[1.2], [2.2], [4.7]])
    assert_allclose(sweep.s[:, 0, 0], [0.12, 0.22, 0.47])


@pytest.mark.parametrize("stems", ["v=1 v=2 v=3", "v_1V v_2V v_3V"])
def test_settings_in_names_go_before_comments(write, tmp_path, stems):
    write_runs(write, CST, stems)
    assert read_sweep(tmp_path).names == ("v",)


def test_runs_whose_comments_are_all_alike(write, tmp_path):
    write_runs(write, "! Parameters = {{h=1}}\n", "t_1 t_2 t_3")
    with pytest.warns(UserWarning, match="no parameter in the comments varies"):
        assert read_sweep(tmp_path).names == ("t",)

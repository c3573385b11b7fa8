import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.domain import Control, Domain
from jaxmatch.io.read import read_load, read_load_or_readings, read_readings, read_sweep
from jaxmatch.measurements import Load, Readings

DOMAIN = Domain((1e9, 2e9), (Control("Cp", 0, 10, "pF"), Control("Cs", 0, 10, "pF")))
PARTS = "s11_re,s11_im,s21_re,s21_im,s12_re,s12_im,s22_re,s22_im"
VALUES = "0.1,0,0.2,0,0.3,0,0.4,0"


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "frequency,re,im\n1.5e9,0,0.1",
        "Freq (MHz),Gamma_Real,Gamma_Imag,VSWR,Note\n1500,0,0.1,1.22,fine",
        "f_ghz,|Γ|,∠Γ (°)\n1.5,0.1,90",
        "Frequency/GHz\tS11 (dB)\tPhase (deg)\n1.5\t-20\t90",
        'freq (kHz),"dB(S(1,1))","phase(S(1,1))"\n1500000,-20,90',
        "f \uff08MHz\uff09,re,im\n\uff11500,0,0.1",
        "f [MHz],mag,angle [rad]\n1500,0.1,1.5707963267949",
        "Antenna 3; free space\n\nfreq[Hz];re:Trc1_S11;im:Trc1_S11;\n;;;\n1,5E9;0;0,1;\n;;;",
        "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(REAL),S11(IMAG)\n1500000000,0,0.1\nEND",
        "# freq_hz s11_re s11_im\n1.5e9  0  0.1",
        'Frequency,Magnitude,Phase\nMHz,dB,deg\n"1500,0","-20,0",90',
        ',frequency,re,im,note\n0,1.5 GHz,0,0.1,"two\nlines"',
    ],
)
def test_columns_of_a_load(table, text):
    load = read_load_or_readings(table(text), DOMAIN)
    assert isinstance(load, Load)
    assert_array_equal(load.frequency, [1.5e9])
    assert_allclose(load.gamma, [0.1j], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequency,re,im\n1500,0,0.1", "line 1: the unit of 'frequency' is unclear"),
        ("f_mhz,mag,phase\n1500,0.1,1.2", "line 1: 'phase' could be degrees or radians"),
        ("f_mhz,mag,deg\n1500,-20,90", "line 2: a magnitude is negative"),
        ("f_mhz,re,deg\n1500,0,90", "line 1: 're' lacks its other half"),
        ("f_mhz,s11_db\n1500,-20", "line 1: expected a header"),
        ("1500,0,0.1", "expected a header"),
        ("f_mhz,re,im", "line 1: there are no rows"),
        ("f_mhz,re,im,re\n1500,0,0,0", "line 1: 're' repeats"),
        ("f_mhz,re,im\n1500,0,1,0,2", "line 2: 5 cells.*decimal commas"),
        ("f_mhz,re,im\n1500,0,0\n1600,0", "line 3: 2 cells"),
        ("f_mhz,re,im\n1500,0,0\n1600,,0", "line 3: a value is missing"),
        ("f_mhz,re,im\n1500,0,0\n1600,1_0,0", "line 3: '1_0' is not a number"),
        ("f_mhz;re;im\n1.500;0,1;0", "line 2: .*point.*comma"),
        ('f_hz,re,im\n"1,500",0.1,0', "line 2: .*thousands"),
        ("f_mhz,re,im,hand\n1500,0,0,1\n1500,0.1,0,2", "several loads"),
        (f"f_mhz,{PARTS}\n1500,{VALUES}", "two-port data"),
    ],
)
def test_faults_in_a_load(table, text, message):
    with pytest.raises(ValueError, match=f"a.csv.*{message}"):
        read_load(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "Z0 = 75 ohm\nf_mhz,re,im,cp,cs\n1500,0,0,1,1",
        "Reference impedance;75,0\nf_mhz;re;im;cp;cs\n1500;0;0;1;1",
        "f_mhz,re,im,Z0 (ohm),cp,cs\n1500,0,0,75,1,1",
    ],
)
def test_another_reference_impedance(table, text):
    assert_allclose(read_readings(table(text), DOMAIN).gamma_in, [0.2])
    with pytest.warns(UserWarning, match="cp, cs"):
        assert_allclose(read_load(table(text)).gamma, [0.2])


def test_a_sweep_is_sorted_and_keeps_its_names(table):
    rows = [f"{state},{VALUES}" for state in ("2,1600,5", "1,1700,6", "2,1500,5", "1,1500,5")]
    sweep = read_sweep(table("\n".join([f"Cs_pf,freq_mhz,Phase (deg),{PARTS}", *rows])))
    assert (sweep.names, sweep.units) == (("Cs", "Phase"), ("pF", "deg"))
    assert sweep.controls.tolist() == [[1, 5], [1, 6], [2, 5], [2, 5]]
    assert_array_equal(sweep.frequency, [1.5e9, 1.7e9, 1.5e9, 1.6e9])
    assert_allclose(sweep.s[0], [[0.1, 0.3], [0.2, 0.4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"f_mhz,c,{PARTS}\n1500,1,{VALUES}\n1500,,{VALUES}", "line 3: c is missing"),
        (f"f_mhz,c,{PARTS}\n1500,1,{VALUES}\n1500,x,{VALUES}", "line 3: 'x' is not a number"),
        (f"f_mhz,c,{PARTS}\n1500,1,{VALUES}\n1500,2nF,{VALUES}", "only some cells"),
        ("f_mhz,c,s11_re,s11_im,s21_re,s21_im\n1500,1,0,0,1,0", "no S12 or S22"),
        (f"f_mhz,c,{PARTS}\n1500,1,0.1,0,0.2,0,0,0,0,0", "S12 and S22 were not measured"),
        (f"f_mhz,c (pF),{PARTS}\n1500,,{VALUES}", "line 2: c is missing"),
        (f"f_mhz,c,{PARTS}\n1500,1,{VALUES}\n1500,1,-{VALUES}", "a control is missing"),
        ("f_mhz,c,re,im\n1500,1,0,0", "one-port data"),
    ],
)
def test_faults_in_a_sweep(table, text, message):
    with pytest.raises(ValueError, match=f"a.csv.*{message}"):
        read_sweep(table(text))


@pytest.mark.parametrize("reader", [read_readings, read_load_or_readings])
def test_readings_keep_their_order_and_their_gaps(table, reader):
    text = (
        "f_mhz,CS (fF),cp,re,im\n1600,1500,2,0.1,0.2\n\n#N/A,500,,nan,0\n,,,,\n1500,0,1,0,0\n,,,,"
    )
    readings = reader(table(text), DOMAIN)
    assert isinstance(readings, Readings)
    assert_array_equal(readings.frequency, [1.6e9, np.nan, np.nan, 1.5e9])
    assert_array_equal(readings.controls, [[2, 1.5], [np.nan, 0.5], [np.nan, np.nan], [1, 0]])
    assert_array_equal(readings.gamma_in, [0.1 + 0.2j, np.nan, np.nan, 0])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("cp,c2", "no column for Cs"),
        ("c1,c2", "'c1', 'c2' is no control"),
        ("cp,cs (V)", "is in V, but the model's Cs is in pF"),
        ("cp,Cp (pF)", "two columns give 'Cp'"),
    ],
)
def test_what_is_neither_a_load_nor_readings(table, labels, message):
    with pytest.raises(ValueError, match=f"a.csv, line 1: .*{message}"):
        read_load_or_readings(table(f"f_mhz,re,im,{labels}\n1500,0,0,1,2"), DOMAIN)


def test_readings_taken_as_a_load_are_pointed_out(table):
    with pytest.warns(UserWarning, match="without the column.* cp"):
        read_load(table("f_mhz,re,im,cp\n1500,0,0,1\n1600,0,0,1"))

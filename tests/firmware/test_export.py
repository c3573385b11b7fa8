"""The exported folder as a firmware engineer meets it."""

import re
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.firmware.runner import run
from jaxmatch.firmware import export_c
from jaxmatch.firmware.error_map import map_tables, with_small_map
from jaxmatch.firmware.vectors import random_settings
from jaxmatch.match import tolerance, uncertainty
from jaxmatch.models import accuracy
from jaxmatch.models.modules import own_module
from jaxmatch.models.network import ACTIVATIONS
from jaxmatch.solvers import base
from jaxmatch.solvers.stages import words
from tests.firmware import random_models as random
from tests.firmware.host import (
    C99,
    CPP,
    SANITIZED,
    built,
    needs_a_compiler,
    output_of,
    write_library,
)
from tests.helpers import PACKAGE, numpy_gamma, numpy_s, visible

SOURCES = PACKAGE / "firmware" / "c"


def small():
    return random.rational(0, [None, None])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@needs_a_compiler
@pytest.mark.parametrize("kind", ["rational", "compact"])
def test_a_real_model_matches_as_in_python(kind, request, tuner, cases, tmp_path):
    model = request.getfixturevalue(kind)
    python = jm.match_batch(model, *visible(cases))
    found = built(model, tmp_path)(*visible(cases), 0)
    ours, theirs = (
        abs(numpy_gamma(numpy_s(tuner, cases.frequency, each.controls), cases.gamma_load)) < 0.2
        for each in (found, python)
    )
    assert abs(ours.sum() - theirs.sum()) <= 2
    assert np.mean(found.status == python.status) >= 0.98
    assert ours[found.status == jm.Status.OK].all()


@needs_a_compiler
def test_bad_rows_get_pythons_answer(rational, cases, tmp_path):
    frequency, gamma, present = (np.array(each) for each in visible(cases))
    lowest, highest = rational.domain.band
    frequency[:6] = np.nan, 1.8, lowest * (1 - 2e-6), highest * (1 + 2e-6), lowest - 1e3, highest
    gamma[6:9] = np.nan, complex(0, np.inf), 2e19
    present[9:14, 0] = np.nan, -2e-5, 10.00002, -5e-6, 10.000005
    with pytest.warns(UserWarning, match="10 of 1000 rows are INVALID"):
        python = jm.match_batch(rational, frequency, gamma, present)
    found = built(rational, tmp_path)(frequency, gamma, present, 0)
    bad = np.asarray(python.status) == jm.Status.INVALID
    np.testing.assert_array_equal(found.status == jm.Status.INVALID, bad)
    for field in ("controls", "gamma", "gamma_load", "gamma_error", "gain"):
        np.testing.assert_array_equal(found[field][bad], np.asarray(getattr(python, field))[bad])


@needs_a_compiler
def test_the_example_and_the_self_test_run_and_a_damaged_table_fails_it(compact, tmp_path):
    export_c(compact, tmp_path, "Tx2")

    def program(name, compiler):
        sources = f"examples/Tx2_{name}.c", "Tx2.c"
        run(*compiler, *SANITIZED, *sources, "-lm", "-o", name, folder=tmp_path)
        return run(f"./{name}", folder=tmp_path)

    assert re.fullmatch(r"Cp = \S+ pF\nCs = \S+ pF\n[A-Z_]+: gamma .*\n", program("example", CPP))
    assert program("self_test", C99).startswith("passed: 32 of 32")
    tables = tmp_path / "Tx2_tables.h"
    tables.write_text(tables.read_text("ascii").replace("5.0f, 5.0f,", "5.0f, 5.01f,"), "ascii")
    with pytest.raises(RuntimeError, match=r"(?s)the load differs.*FAILED"):
        program("self_test", C99)


@needs_a_compiler
@pytest.mark.parametrize("compiler", [C99, CPP], ids=["C", "C++"])
def test_two_exports_share_a_folder_and_a_program(compiler, tmp_path):
    write_library(small(), tmp_path, "rx")
    write_library(random.switched(0, [(range(4), 2, 2)]), tmp_path, "tuner_tx")
    run(*C99, "-O2", "-c", "rx.c", "tuner_tx.c", folder=tmp_path)
    code = """
        #include <stdio.h>
        #include "rx.h"
        #include "tuner_tx.h"
        int main(void) {
            const rx_complex a = {0, 0};
            const tuner_tx_complex b = {0, 0};
            printf("%d %d %d %d", RX_CONTROLS, TUNER_TX_CONTROLS, rx_match_load(1e9f, a).status,
                   tuner_tx_match(1e9f, b, 0, 0).status);
            printf(" %d %d %d %d", RX_OK, RX_NO_MATCH, RX_UNCERTAIN, RX_INVALID);
            return 0;
        }
    """
    printed = output_of(code, tmp_path, "-x", "none", "rx.o", "tuner_tx.o", compiler=compiler)
    statuses = [jm.Status[name] for name in ("OK", "NO_MATCH", "UNCERTAIN", "INVALID")]
    assert list(map(int, printed.split())) == [2, 1, jm.Status.OK, jm.Status.INVALID, *statuses]


@needs_a_compiler
def test_the_library_has_no_variables_and_calls_only_libm(tmp_path):
    model = random.neural(0, [None, range(9)], jm.Architecture((5,), "gelu"), cables=True)
    write_library(model, tmp_path, tolerance=0.01)
    run(*C99, "-fno-stack-protector", "-c", "tuner.c", folder=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "tuner.o", folder=tmp_path).splitlines()]
    of_kind = {kind: {n.lstrip("_") for k, n in symbols if k == kind} for kind, _ in symbols}
    assert not set(of_kind) & set("bBdDCR")
    assert of_kind["T"] == {"tuner_match", "tuner_match_load"}
    assert of_kind["U"] <= {"sqrtf", "sinf", "cosf", "roundf", "expf", "tanhf"}
    for path in SOURCES.glob("tuner*"):
        assert set(re.findall(r"#include <(.*)>", path.read_text("ascii"))) <= {"math.h"}
    with pytest.raises(RuntimeError, match="without -ffast-math"):
        run(*C99, "-ffast-math", "-fsyntax-only", "tuner.c", folder=tmp_path)


@needs_a_compiler
def test_every_activation_and_the_inverse_network_are_pythons(tmp_path):
    shape = jm.Architecture((6, 3, 6), "elu", (1, 3))
    model = random.neural(1, [None, None], jm.Architecture((5,), "sin"), shape)
    write_library(model, tmp_path)
    points = np.float32([-1e4, -100, -9, -1.5, -1e-3, 0, 0.4, 3, 30, 1e4])
    calls = [f"apply_{name}({x:.8e}f)" for name in ACTIVATIONS for x in points]
    code = f"""
        #include <stdio.h>
        #include "tuner.c"
        int main(void) {{
            const float features[] = {{1e9f, 0.3f, -0.6f}};
            float found[] = {{0, 0, {", ".join(calls)}}};
            run_network(1, features, found);
            for (unsigned n = 0; n < sizeof found / sizeof *found; n++)
                printf("%.9g ", (double)found[n]);
            return 0;
        }}
    """
    found = np.array(output_of(code, tmp_path).split(), float)
    np.testing.assert_allclose(found[:2], model.inverse(jnp.float32([1e9, 0.3, -0.6])), rtol=1e-5)
    expected = jax.jit(lambda x: [function(x) for function in ACTIVATIONS.values()])(points)
    np.testing.assert_allclose(found[2:], np.ravel(expected), rtol=1e-5, atol=1e-6)


@needs_a_compiler
def test_hostile_names_of_controls_stay_text(tmp_path):
    names = '*/ int x; /* "\\', "tuner_match ??/\n#error %s\r\u00b5\u202e/* DOMAIN */\n"
    units = "\\\n// TUNER_OK", "\u03a9" * 3000
    controls = [jm.Control(name, 0, 1, unit) for name, unit in zip(names, units, strict=True)]
    write_library(small().replace(domain=jm.Domain(random.BAND, controls)), tmp_path, "other")
    code = """
        #include <stdio.h>
        #include "other.h"
        int main(void) {
            const char *texts[2][2] = {OTHER_NAMES, OTHER_UNITS};
            for (int n = 0; n < 4; n++, puts(""))
                for (const char *c = texts[n / 2][n % 2]; *c; c++)
                    printf("%02x", (unsigned char)*c);
            return 0;
        }
    """
    printed = output_of(code, tmp_path, "other.c").split()
    assert [bytes.fromhex(line).decode() for line in printed] == [*names, units[0], units[1][:1000]]


@pytest.mark.parametrize(
    "name",
    ["", "2nd", "a b", "a-b", "../up", "x*/", "_x", "t\u00fcner", "x\n", "x" * 41, None, "Math"],
)
def test_a_name_that_makes_no_sound_identifier_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=r"C identifier|would hide the C library's math.h"):
        export_c(small(), tmp_path / "out", name)
    assert not list(tmp_path.iterdir())


def test_no_name_can_turn_a_public_identifier_into_a_private_one(tmp_path):
    models = small(), random.switched(0, [(range(4), 2, 2)]), jm.load_model("compact")
    for number, model in enumerate(models):
        write_library(model, tmp_path / str(number), tolerance=0.01)
    texts = [path.read_text("ascii") for path in (*SOURCES.rglob("*.*"), *tmp_path.rglob("*.h"))]
    identifiers = set(re.findall(r"\b[A-Za-z]\w+", re.sub(r"(?s)/\*.*?\*/", "", "".join(texts))))
    public = set(re.findall(r"(?i)\btuner(_\w+)", (tmp_path / "0" / "tuner.h").read_text("ascii")))
    private = [each for each in identifiers if not each.lower().startswith("tuner_")]
    assert [each for each in private if each.endswith(tuple(public))] == []


def test_the_constants_are_pythons():
    text = "".join(path.read_text("ascii") for path in SOURCES.glob("*.h"))
    defined = dict(re.findall(r"#define (\w+) ([\d.e-]+)f?\n", text))
    shared = {
        uncertainty: "SIGMAS ANYWHERE LEAST_ABSORPTION",
        tolerance: "_CONCENTRATION _BY_THE_LOAD _CORRELATION_LENGTH _ACROSS_A_STEP",
        accuracy: "UNKNOWN",
        base: "THRESHOLD",
        words: "SHORTLIST _TIE _TIES_UNDER _LOSS_PER_MOVE",
    }
    for module, names in shared.items():
        for name in names.split():
            assert float(defined[name.lstrip("_")]) == getattr(module, name), name


@pytest.mark.parametrize(("form", "peak"), [("large map", 10**-2.3), ("gaps", 0.02), ("none", 0)])
def test_the_error_is_only_ever_rounded_upwards(form, peak):
    rng, domain = np.random.default_rng(0), small().domain
    fields = random.accuracy_fields(rng, domain, side=128)
    if form != "large map":
        gaps = jnp.float32([[0.8e9, 0.95e9, 0.02], [1.1e9, 1.2e9, 0.003]])
        fields |= {"map": None, "gaps": gaps if form == "gaps" else None}
    model = small().replace(accuracy=accuracy.Accuracy(**fields))
    tables = map_tables(with_small_map(model).accuracy, domain)
    stretches, side = tables["MAP_STRETCHES"], tables["MAP_SIDE"]
    sigmas = tables["MAP_SIGMAS"][tables["MAP_CELLS"]].reshape(stretches, side, side)
    boxes = np.broadcast_to(tables["MAP_BOXES"], (stretches, 2, 2))
    frequency = np.r_[random.BAND, rng.uniform(*random.BAND, 4000)]
    controls = random_settings(domain, len(frequency), rng)
    chart = accuracy.ErrorMap(tables["MAP_EDGES"], None, boxes, sigmas)
    ours, theirs = jax.jit(lambda *at: (chart.at(*at), model.accuracy.sigma_at(*at)))(
        frequency, controls
    )
    known = np.asarray(theirs) < 1
    assert sigmas.size <= 20_000
    assert (ours >= np.minimum(theirs, 1)).all()
    assert np.asarray(ours)[known].max() < 1.001 * (1e-4 + peak)


class Wrapper(NamedTuple):
    inner: jm.RationalModel

    def __getattr__(self, name):
        return getattr(self.inner, name)


def with_own_module(field):
    model = random.neural(0, [None, None], jm.Architecture((5,)), jm.Architecture((5,)))
    network = getattr(model, field).replace(architecture=own_module(nn.Dense(8)))
    return model.replace(**{field: network})


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (jm.reference_tuner, {}, "this Ladder: only the rational.*fit"),
        (lambda: Wrapper(small()), {}, "this Wrapper"),
        (lambda: "compact", {}, "this str"),
        (lambda: object.__new__(jm.TableModel), {}, "a table model"),
        (lambda: with_own_module("network"), {}, r"own Flax module \(Dense\)"),
        (lambda: with_own_module("inverse"), {}, r"own Flax module \(Dense\)"),
        (lambda: small().replace(accuracy=None), {}, "accuracy is a NoneType"),
        (lambda: small().replace(coefficients=np.full((1, 4, 5, 2), np.nan)), {}, "not finite"),
        (lambda: random.neural(0, [range(2)] * 13, jm.Architecture((5,))), {}, "13 controls"),
        (small, {"limit": 0}, "limit must be"),
        (small, {"limit": np.nan}, "limit must be"),
        (small, {"limit": [0.1, 0.2]}, "limit is fixed in the C"),
        (small, {"tolerance": 2}, "tolerance is a share"),
        (small, {"target": 25 - 10j}, r"\(Z - 50\)"),
        (small, {"target": np.zeros(3)}, "target is fixed in the C"),
    ],
)
def test_what_has_no_c_is_refused_with_the_cause(make, options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        export_c(make(), tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_an_export_replaces_its_own_files_and_no_others(compact, tmp_path):
    write_library(small(), tmp_path)
    (tmp_path / "tuner_board.h").write_text("mine", "ascii")
    write_library(compact, tmp_path)
    names = {path.name for path in tmp_path.iterdir()}
    assert {"tuner_board.h", "tuner_neural.h"} <= names
    assert "tuner_rational.h" not in names

    (tmp_path / "examples").mkdir()
    (tmp_path / "examples" / "tuner_example.c").write_text("mine too", "ascii")
    before = contents(tmp_path)
    for folder, name, cause in [
        (tmp_path, "tuner", r"tuner_example.c is not from an earlier export"),
        (tmp_path, "tuner_board", "tuner_board.h is not from"),
        (tmp_path, "tuner_tables", "tuner_tables.h is not from"),
        (tmp_path / "tuner_board.h" / "below", "tuner", "is a file, not a folder"),
    ]:
        with pytest.raises(ValueError, match=cause):
            export_c(compact, folder, name)
    assert contents(tmp_path) == before

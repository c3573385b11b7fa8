import json

import jax
import pytest

from jaxmatch.benchmark import measure
from jaxmatch.benchmark.compare import comparison_figure, comparison_table
from jaxmatch.benchmark.results import Results, Row, read_results
from jaxmatch.benchmark.workload import CASES
from jaxmatch.cli.main import main

FULL = Results(
    *(1, False, "2 CPU cores", {"jax": "0.10"}, 1e11),
    rows=[
        Row("auto", 9000, 0.98, 4.0, 0.03, 0.02, 1e9, 5_000_000),
        Row("sapso", 9000, 0.97, 3.0, 6.0, 9.0, 4e11, 7_000_000),
        Row("growth-36000", 36000, remark="out of memory"),
    ],
    complete=True,
)
QUICK = FULL._replace(
    quick=True, rows=[Row("auto", 9000, 0.96, 2.0, 0.01, 0.04), Row("sapso", 300, 0.9, 1, 0.4, 0.5)]
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FULL.write(tmp_path / "full.json")


@pytest.fixture
def pretend(monkeypatch):
    """Replace each measurement by `seconds(label, count)`."""

    def install(seconds):
        def row(label, case, count, *_):
            return Row(label, count, host_seconds=seconds(label, count)), None

        monkeypatch.setattr(measure, "measure", row)
        monkeypatch.setattr(measure, "matmul_peak", lambda: 1e11)

    return install


def test_a_run_has_every_figure_a_trace_and_no_compile_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(CASES, "ims", CASES["ims"]._replace(on_cpu=1000))
    events, lookup = [], "/jax/compilation_cache/compile_requests_use_cache"
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    assert main(["benchmark", "--case", "ims", "--trace", "trace", "-o", "run.json"]) == 0
    assert lookup not in events
    jax.jit(lambda x: x + 1)(1.0)
    assert lookup in events

    results = read_results(tmp_path / "run.json")
    [row] = results.rows
    assert results.complete and results.versions["jax"] == jax.__version__
    assert (row.case, row.scenarios) == ("ims", 1000) and 0.96 < row.compliance < 1
    assert min(row.first_call_seconds, row.host_seconds, row.device_seconds) > 0
    # Two passes for each scenario, through four layers of 64.
    assert row.flops == 1000 * 2 * 2 * (3 * 64 + 3 * 64 * 64 + 64 * 8)
    assert results.peak_memory_bytes > row.memory_bytes > 1000 * 20
    printed = capsys.readouterr()
    assert "1/1 ims" in printed.err and f"{row.compliance:.2%}" in printed.out
    [trace] = (tmp_path / "trace").rglob("*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(trace)).planes
    assert "ims" in {each.name for plane in planes for line in plane.lines for each in line.events}


def test_the_table_takes_the_rate_and_the_share_from_the_faster_call():
    auto, sapso, failed = FULL.table().cells()
    assert auto == ["auto", "9000", "4.0", "30", "20", "450000", "50%", "5", "98.00%"]
    assert sapso[3:7] == ["6000", "9000", "1500", "67%"]
    assert not any(failed[2:]) and "growth-36000: out of memory" in FULL.table().note


@pytest.mark.parametrize(
    ("seconds", "last", "remark"),
    [
        (lambda count: 1 + count / 10_000, 576_000, "the device is saturated"),
        (lambda count: count, 36_000, "the device is saturated"),
        (lambda count: 1, 9_216_000, "not yet saturated"),
        (lambda count: 1 if count < 100_000 else None, 144_000, ""),
    ],
)
def test_the_batch_grows_until_it_gains_nothing_or_fails(seconds, last, remark, pretend, tmp_path):
    pretend(lambda _, count: seconds(count))
    assert main(["benchmark", "--low-precision"]) == 0
    rows = read_results(tmp_path / "benchmark.json").rows
    assert (rows[-1].scenarios, rows[-1].remark) == (last, remark)
    assert {*CASES, "growth-1", "auto-tf32", "sapso-paper-bf16"} <= {row.case for row in rows}


def test_an_interrupted_run_keeps_its_rows(pretend, tmp_path, capsys):
    def seconds(label, _):
        if label == "closed_form":
            raise KeyboardInterrupt
        return 1.0

    pretend(seconds)
    assert main(["benchmark", "--quick"]) == 130
    results = read_results(tmp_path / "benchmark.json")
    assert [row.case for row in results.rows] == ["auto", "auto-any-loads"]
    assert not results.complete and "Unfinished quick run" in capsys.readouterr().out
    assert jax.config.values["jax_enable_compilation_cache"]


def test_a_quick_run_is_compared_with_a_full_one_by_rates(tmp_path, capsys):
    auto, sapso, growth = comparison_table(FULL, QUICK).rows
    assert auto == pytest.approx(["auto", 450_000, 900_000, 2, 4, 2, 0.98, 0.96])
    assert sapso[:4] == ["sapso *", 1500, 750, 0.5] and not any(growth[1:])
    marks = comparison_figure(FULL, QUICK).axes[0].lines
    assert [list(each.get_xdata()[:2]) for each in marks] == [[450e3, 1500], [900e3, 750]]

    QUICK._replace(hardware="[bold]$\\frac$ :smile:\x1b[2J").write(tmp_path / "quick.json")
    assert main(["benchmark", "--compare", "full.json", "quick.json"]) == 0
    printed = capsys.readouterr().out
    assert "B: [bold]$\\frac$ :smile:?[2J" in printed and "9000 scenarios in A, 300 in B" in printed
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: "not JSON {", "other.json is not a run"),
        (lambda run: [run], 'lacks "format"'),
        (lambda run: run | {"workload": 2}, "workloads 1 and 2"),
        (lambda run: run | {"rows": []}, "no case in common"),
        (lambda run: run | {"rows": [3]}, "not an object"),
        (lambda run: run | {"rows": [{"case": "auto"}]}, "lacks 'scenarios'"),
        (lambda run: run | {"rows": run["rows"] * 2}, "distinct names"),
        (lambda run: run | {"rows": [run["rows"][0] | {"case": "[b]"}]}, "distinct names"),
        (lambda run: run | {"rows": [run["rows"][0] | {"host_seconds": "1"}]}, "is '1'"),
        (lambda run: run | {"rows": [run["rows"][0] | {"host_seconds": -1.0}]}, "is -1.0"),
        (lambda run: run | {"rows": [run["rows"][0] | {"flops": float("nan")}]}, "is nan"),
    ],
)
def test_a_file_that_cannot_be_compared_is_refused(change, message, tmp_path, capsys):
    other = change(json.loads((tmp_path / "full.json").read_text()))
    (tmp_path / "other.json").write_text(other if isinstance(other, str) else json.dumps(other))
    assert main(["benchmark", "--compare", "full.json", "other.json"]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "comparison.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o missing/run.json", "does not exist"),
        ("-o .", "is a folder"),
        ("-o tuner.safetensors", "named like a model"),
        ("--trace full.json", "full.json"),
        ("--case fastest", "the cases are auto, "),
        ("--case adam --low-precision", "needs a case of auto, "),
        ("--compare full.json missing.json", "missing.json"),
        ("--compare full.json full.json --quick", "takes only -o"),
        ("--compare full.json full.json -o full.json", "is a picture"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(measure, "measure", None)
    assert main(["benchmark", *arguments.split()]) == 1
    assert message in capsys.readouterr().err

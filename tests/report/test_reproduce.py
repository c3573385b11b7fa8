import json

import pytest

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.report import cost
from tests.helpers import DATA


def test_a_small_report_has_every_part_and_names_its_subsets(tmp_path, monkeypatch):
    # Each solver's latency takes a new process, and all take the same path: measure the first.
    alone, measured = cost._measure_alone, []

    def once(*arguments):
        measured.append(measured[0] if measured else alone(*arguments))
        return measured[0]

    monkeypatch.setattr(cost, "_measure_alone", once)
    assert main(["reproduce", "--out", str(tmp_path / "report"), "--scenarios", "17"]) == 0
    folder = tmp_path / "report"
    report, text = (
        json.loads((folder / "report.json").read_text()),
        (folder / "report.md").read_text(),
    )
    assert report["complete"]
    assert len(report["sections"]) == 8
    for section in report["sections"]:
        for name in section["figures"]:
            assert f"({name})" in text
            assert (folder / name).read_bytes().startswith(b"\x89PNG")
    tables = {
        table["title"]: table for section in report["sections"] for table in section["tables"]
    }
    tuned = {row["solver"]: row for row in tables["Tuned |Γ|"]["rows"]}
    assert "subset" in tables["Tuned |Γ|"]["note"]
    assert tuned["grid"]["evaluations"] == 1 + 1001**2
    assert tuned["auto"]["compliance"] > 0.9 > tuned["ideal"]["compliance"]
    assert tuned["paper's sapso"]["compliance"] == 0.9592
    assert tables["Cost of one match"]["rows"][0]["latency (ms)"] > 0
    assert "not a measurement" in text


def test_a_model_of_another_tuner_is_refused(tmp_path):
    with pytest.raises(ValueError, match="reference tuner"):
        jm.reproduce(tmp_path, DATA / "format_1" / "neural.safetensors")

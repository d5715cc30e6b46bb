import csv
import json

import pytest

from faintwatch.cli import main

SMALL = [
    "study",
    "--channels",
    "4",
    "--sources",
    "2",
    "--snapshots",
    "3000",
    "--trials",
    "100",
    "--mixers",
    "2",
]


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "extra", [[], ["--real", "--mixing", "dense", "--subspace", "analytic", "--max-lag", "5", "--taps", "16"]]
)
def test_writes_the_numbers_that_it_prints_and_plots(tmp_path, capsys, extra):
    folder = tmp_path / "new" / "study"
    assert main([*SMALL, "--setting", "3:12.5", "--windows", "5,1-2", "-o", str(folder), *extra]) == 0
    rows = read(folder / "results.csv")
    assert len(rows) == 2 * 5 * 3
    assert {(row["order"], row["down_db"]) for row in rows} == {("3", "12.5")}
    deltas = [float(row["delta"]) for row in rows if (row["test"], row["window"]) == ("LRT(x)", "5")]
    printed = next(line.split() for line in capsys.readouterr().out.splitlines() if line.split()[:1] == ["5"])
    assert float(printed[1]) == pytest.approx(sum(deltas) / 2, abs=0.006)
    assert read(folder / "roc.csv")[-1]["detection_probability"] == "1"
    parameters = json.loads((folder / "study.json").read_text())
    assert (parameters["version"], parameters["windows"], parameters["is_complex"]) == (
        1,
        [1, 2, 5],
        not extra,
    )
    for name in ("separability", "conditioning", "roc"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--sources", "10"], "fewer than the 10 channels"),
        (["--setting", "10"], "ORDER:DB"),
        (["--setting", "10:nan"], "-100 to 100"),
        (["--windows", "5-2"], "list of windows"),
        (["--windows", "0-2"], "at least 1"),
        (["--windows", "900"], "at most 2048"),
        (["--roc-window", "11"], "not one of the windows"),
        (["--snapshots", "50"], "snapshots is 50"),
        (["--trials", "100000000"], "fewer snapshots or trials"),
        (["-o", __file__], "not a folder"),
    ],
)
def test_bad_options_stop_it_before_any_work(tmp_path, capsys, arguments, cause):
    assert main(["study", "-o", str(tmp_path / "study"), *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

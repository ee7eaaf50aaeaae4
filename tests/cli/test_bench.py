"""`kinetic bench`. The files that are compared hold invented figures."""

import json
from pathlib import Path

import pytest
from PIL import Image

MACHINE = {
    "processor": "Imaginary $5 Chip",
    "cores": 8,
    "memory_bytes": 10**10,
    "system": "Linux x86_64",
    "python_version": "3.12.0",
    "jax_version": "0.10.2",
    "kinetic_version": "0.1.0",
}


def case(size, device, seconds):
    costs = {"setup_seconds": 1, "compile_seconds": 2, "steps": 5, "repeats": 3, "host_peak_bytes": 4 * 10**8}
    costs |= {"step_seconds": seconds, "device_peak_bytes": None if device == "cpu" else 10**8}
    outcome = {"measured": costs} if seconds else {"failure": "Out of memory."}
    return {"size": size, "device": device, "precision": "float32", **outcome}


def save(name, cases, headings=32, encoding="utf-8", **changes):
    scenario = {"grid": {"headings": headings}, "file": f"/home/{Path(name).stem}/start.npy"}
    content = {
        "format_version": 1,
        "name": "fast-predator",
        "model": "kinetic",
        "date": "2026-01-01",
        "machine": MACHINE,
        "scenarios": {one["size"]: scenario for one in cases},
        "cases": cases,
    }
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(json.dumps(content | changes), encoding=encoding)
    return name


def test_saved_files_are_compared_case_by_case(command):
    laptop = save("laptop.json", [case(32, "cpu", 0.04), case(64, "cpu", 0.2), case(128, "cpu", None)])
    cases = [
        case(32, "cpu", 0.08),
        case(64, "gpu (A)", 0.01),
        case(128, "gpu (A)", 0.03),
        case(256, "gpu (A)", 1),
    ]
    station = save("station.json", cases, encoding="utf-16", added_later=True)
    result = command("bench", "--compare", laptop, station, "--json")
    assert "Warning" not in result.stderr
    assert [
        (row["file"], row["size"], row["speedup_over_first"]) for row in json.loads(result.stdout)["cases"]
    ] == [
        ("laptop", 32, 1),
        ("station", 32, 0.5),
        ("laptop", 64, 1),
        ("station", 64, 20),
        ("laptop", 128, None),
        ("station", 128, None),
        ("station", 256, None),
    ]
    assert Image.open("comparison.png").width > 1000
    table = [
        " ".join(line.split()) for line in command("bench", "--compare", laptop, station).stdout.splitlines()
    ]
    assert "station 64 float32 gpu (A) 1 s 2 s 10 ms 100 MB 20.00 -" in table


def test_different_work_gets_a_warning_and_no_speedup(command):
    one = save("a/bench.json", [case(32, "cpu", 0.04)])
    other = save("b/bench.json", [case(32, "cpu", 0.08)], headings=64)
    result = command("bench", "--compare", one, other, "--json", "-o", "both.svg")
    assert "b/bench.json and a/bench.json differ in grid.headings" in result.stderr
    assert [row["speedup_over_first"] for row in json.loads(result.stdout)["cases"]] == [1, None]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"model": "wator"}, "different models"),
        ({"format_version": 2}, "newer release"),
        ({"machine": {}}, "machine.processor"),
        ({"cases": [case(32, "cpu", -1.0)]}, "step_seconds"),
    ],
)
def test_a_file_that_cannot_be_compared_is_refused(command, changes, reason):
    one = save("one.json", [case(32, "cpu", 1)])
    Path("other.json").write_text(json.dumps(json.loads(Path(one).read_text()) | changes))
    result = command("bench", "--compare", one, "other.json")
    assert (result.exit_code, reason in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("--compare bench.json", "two or more"),
        ("--compare bench.json notes.json", "not JSON"),
        ("--compare bench.json absent.json", "cannot be read"),
        ("--compare bench.json notes.json -o bench.json", "--json"),
        ("--compare bench.json notes.json --sizes 32", "measures nothing"),
        ("bench.json notes.json", "--compare"),
        ("", "--overwrite"),
        ("-o results.txt", "results.json"),
    ],
)
def test_mistakes_exit_2_and_lose_nothing(command, words, reason):
    before = Path(save("bench.json", [case(32, "cpu", 1)])).read_text()
    Path("notes.json").write_text("fast")
    result = command("bench", *words.split())
    assert (result.exit_code, reason in result.stderr) == (2, True), result.stderr
    assert Path("bench.json").read_text() == before


def test_a_benchmark_prints_saves_and_draws_what_it_measured(command):
    result = command("bench", "lotka-volterra", "--sizes", "200", "--device", "cpu", "-o", "here.json")
    assert result.exit_code == 0, result.stderr
    reference, single = json.loads(Path("here.json").read_text())["cases"]
    assert [(one["precision"], one["measured"]["steps"]) for one in (reference, single)] == [
        ("float64", 200),
        ("float32", 200),
    ]
    assert reference["error"] == 0 < single["error"] < 1e-4
    assert f"{single['error']:.1e}" in result.stdout
    assert Image.open("here.png").width > 1000
    Path("there.json").write_bytes(Path("here.json").read_bytes())
    assert command("bench", "--compare", "here.json", "there.json").stdout.count(" 1.00 ") == 4

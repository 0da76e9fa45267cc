import io
import json
from pathlib import Path

import pytest

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._cli.main import run

ROOT = Path(__file__).parents[2]
DEMOS, CASES = ROOT / "demos", ROOT / "tests" / "cases"


def command(*words):
    output, errors = io.StringIO(), io.StringIO()
    status = run([str(word) for word in words], Console(output, errors, "--json" in words))
    return status, output.getvalue(), errors.getvalue()


def test_the_table_and_the_saved_result(tmp_path):
    status, text, _ = command(
        "stability", CASES / "allee.toml", "--function", "W=quadratic", "--out", tmp_path
    )
    assert status == 0
    for words in ("(x,0#2)", "x and y coexist", "LV = ", "proved", "x = 1.5, y = 0.75"):
        assert words in text
    loaded = fpsolve.load(tmp_path)
    assert loaded["attraction_level[V]"].value == pytest.approx(0.277064059415, rel=1e-5)
    assert 0 < loaded["attraction_level[W]"].value < 10
    assert len(loaded.plot(tmp_path / "again.png").axes[0].collections) >= 5


def test_thresholds_as_json():
    status, text, _ = command("stability", DEMOS / "one_noise.toml", "--vary", "sigma=1:4", "--json")
    found = json.loads(text)["quantities"]["threshold[y]"]
    assert status == 0
    assert abs(found["value"] - (2 * (2 * 0.1991 - 0.1913)) ** 0.5 / 0.1991) <= found["error"]


@pytest.mark.parametrize(
    "words, said",
    [
        (["delayed_chain.toml"], "simulate"),
        (["one_noise.toml", "--vary", "q=1:2"], "q0"),
        (["one_noise.toml", "--vary", "q0=2:1"], "the lower first"),
        (["one_noise.toml", "--vary", "q0"], "NAME=LOW:HIGH"),
        (["one_noise.toml", "--function", "x > 1"], "not a function"),
        (["one_noise.toml", "--function", "V=x*t"], "not a function"),
        (["one_noise.toml", "--function", "voltera"], "volterra"),
    ],
)
def test_refusals(words, said):
    status, _, errors = command("stability", DEMOS / words[0], *words[1:])
    assert status == 2 and said in errors


def test_every_listed_example_is_its_demo_file_and_can_be_written_once(tmp_path):
    names = [line.split()[0] for line in command("examples")[1].splitlines()]
    assert names == list(fpsolve.examples()) and len(names) >= 11
    for name in names:
        assert command("examples", name, "--out", tmp_path)[0] == 0
        assert (tmp_path / f"{name}.toml").read_text() == (DEMOS / f"{name}.toml").read_text()
    (tmp_path / "gard.toml").write_text("mine")
    assert command("examples", "gard", "--out", tmp_path)[0] == 2
    assert (tmp_path / "gard.toml").read_text() == "mine"
    assert command("examples", "gard")[1] == (DEMOS / "gard.toml").read_text()
    assert "'gard'" in command("examples", "guard")[2]

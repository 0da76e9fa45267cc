"""The manual's examples run, in order, in a folder with a copy of demos/ and meshes/.

A `python` block is run, and a page's blocks share their names. A `toml` block that begins with a comment
naming a file is saved as that file and must be a sound problem. In a `console` block the command after `$`
is run, and each number in the table under it must agree with today's within their two errors.
"""

import io
import re
import shlex
import shutil
from pathlib import Path

import pytest

from fpsolve import Problem
from fpsolve._cli.console import Console
from fpsolve._cli.main import run
from fpsolve._dynamics.domain.checks import check_domain

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ROW = re.compile(r"^(\S+) +(-?\d[\d.e+-]*) +(\d[\d.e+-]*)(?: |$)", re.MULTILINE)


def run_command(block):
    command, _, shown = block.partition("\n")
    program, *words = shlex.split(command.removeprefix("$ ").removeprefix("./run "))
    output = io.StringIO()
    status = run(words, Console(output, output))
    assert program == "fpsolve" and (status != 0) == shown.startswith("fpsolve:"), output.getvalue()
    today = {name: (float(value), float(error)) for name, value, error in ROW.findall(output.getvalue())}
    for name, value, error in ROW.findall(shown):
        assert abs(today[name][0] - float(value)) <= today[name][1] + float(error), name


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    for folder in ("demos", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "__main__"}
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "console":
            run_command(block)
        elif named := re.match(r"# (\S+\.toml)\n", block):
            Path(named[1]).write_text(block)
            assert check_domain(Problem.from_file(named[1])) == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "meshes" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    broken = []
    for file, anchor in re.findall(r"\]\(([^)#\s:]*)(?:#([^)\s]+))?\)", prose):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}".rstrip("#"))
    assert broken == []

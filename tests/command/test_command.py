"""The command's arguments, streams and statuses."""

import io
import json
import math
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fpsolve import Problem
from fpsolve._cli.console import Console
from fpsolve._cli.main import COMMANDS, run

CASES = Path(__file__).parents[1] / "cases"
HEAVY = {"dolfinx", "petsc4py", "mpi4py", "numba", "matplotlib", "scipy", "pyvista", "meshio"}


def words_of(line):
    return [str(CASES / word) if word.endswith(".toml") else word for word in line.split()]


def call(line):
    output, errors = io.StringIO(), io.StringIO()
    status = run(words_of(line), Console(output, errors, as_json="--json" in line))
    return status, output.getvalue(), errors.getvalue()


def process(line, before=""):
    """The command as a process of its own, after some lines of Python."""
    script = f"import sys\n{before}\nfrom fpsolve._cli import main\nsys.exit(main())"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *words_of(line)], **pipes)


def in_place_of_the_solver(body):
    imports = "import ctypes, fpsolve, fpsolve._questions.ask as s"
    return f"{imports}\ndef answers(*_):\n    {body}\ns.answered = answers"


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("densty logistic.toml", "Did you mean 'density'"),
        ("density", "FILE"),
        ("density absent.toml", "absent.toml: cannot be read"),
        ("density logistic.toml --tolerance 1", "not understood"),
        ("density logistic.toml --metod pde", "try --method"),
        ("density logistic.toml --method fem", "invalid choice"),
        ("density logistic.toml --tol -1e-3", "--tol: .* out of range"),
        ("density logistic.toml --tol nan", "--tol: .* out of range"),
        ("density logistic.toml --tol 0,01", "decimal comma"),
        ("density logistic.toml --method both --scheme heun", "Choose from euler"),
        ("density logistic.toml --paths 2.5", "whole number"),
        ("density logistic.toml --set sigm=1", "logistic.toml: --set: .*Did you mean 'sigma'"),
        ("density logistic.toml --set sigma", "NAME=VALUE"),
        ("density logistic.toml --set sigma=0,4", "decimal comma"),
        ("density logistic.toml --out logistic.toml", "logistic.toml"),
        ("density delay.toml", "delay.toml: .*--method paths"),
        ("exit ball_6d.toml --method both", "ball_6d.toml: .*--method paths"),
        ("exit logistic.toml", r"logistic.toml: \[exits\]"),
        ("exit interval.toml --set x=2", r"interval.toml: \[start\]: x = 2 is outside"),
        ("evolve interval.toml", "--until"),
        ("evolve interval.toml --until 0", "positive"),
        ("evolve interval.toml --until 1 --times 0.5,2", "after --until"),
        ("evolve interval.toml --until 1 --initial x-0.5", "--initial: .*negative"),
        ("simulate interval.toml --until inf", "finite"),
    ],
)
def test_refusal_is_one_message_and_one_json_object(line, says, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, errors = call(f"{line} --json --quiet")
    assert re.search(says, errors) and errors.count("\n") == 1
    assert json.loads(output) == {"format": 1, "status": 2, "message": errors[9:-1], "quantities": {}}
    assert (status, call(line)[1], os.listdir()) == (2, "", [])


def test_time_is_refused_by_density(tmp_path):
    problem = Problem(dx="sin(t)*dt + dW", start={"x": 0}, exits={"out": "x > 1"})
    (tmp_path / "forced.toml").write_text(problem.to_toml())
    status, _, errors = call(f"density {tmp_path}/forced.toml")
    assert status == 2 and "[equations] dx" in errors and "evolve" in errors


@pytest.mark.parametrize(
    ("line", "also"),
    [(f"{command} --help", {"sympy", "numpy"}) for command in ["", *COMMANDS]]
    + [("density delay.toml --out unused", set()), ("exit interval.toml --set x=2", set())],
)
def test_help_and_refusals_load_nothing_heavy(line, also):
    report = "import atexit; atexit.register(lambda: print('\\nloaded', *sys.modules, file=sys.stderr))"
    output, errors = process(line, report).communicate()
    assert not (HEAVY | also) & set(errors.partition("\nloaded")[2].split())
    assert "fpsolve._cli" in errors and output.startswith("usage: fpsolve") == ("--help" in line)


def test_compiled_code_cannot_spoil_the_json():
    body = "ctypes.CDLL(None).puts(b'chatter'); print('more'); raise fpsolve.DoesNotExistError('x dies')"
    running = process("density logistic.toml --json", in_place_of_the_solver(body))
    output, errors = running.communicate()
    assert (running.returncode, json.loads(output)["status"]) == (3, 3)
    assert "chatter" in errors and "x dies" in errors


def test_a_fault_shows_no_traceback():
    running = process("density logistic.toml --json", in_place_of_the_solver("1 / 0"))
    output, errors = running.communicate()
    assert (running.returncode, json.loads(output)["status"]) == (1, 1)
    assert "ZeroDivisionError" in errors and "Traceback" not in errors


def test_ctrl_c_stops_compiled_code():
    before = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    # The sum runs in C, where Python's own handler would have to wait for it.
    before += in_place_of_the_solver("print('busy', file=sys.stderr); sum(range(10**11))")
    with process("density logistic.toml --quiet", before) as running:
        try:
            assert running.stderr.readline() == "busy\n"
            time.sleep(0.1)
            running.send_signal(signal.SIGINT)
            assert running.wait(timeout=10) == -signal.SIGINT
        finally:
            running.kill()
        assert running.stderr.read() == ""


def test_options_reach_the_method(monkeypatch):
    from fpsolve._questions import ask

    seen = []
    monkeypatch.setattr(ask, "answered", lambda *arguments: seen.extend(arguments) or 1 / 0)
    petsc = ["--petsc", "-ksp_type gmres -ksp_monitor -shift -1e-3", "--petsc", "pc_type=lu"]
    line = "evolve logistic.toml --until 2*pi --times 2,1 --set σ=1/4 --set x=2 --max-unknowns 1e5 --tol 1e-3"
    run(words_of(line) + petsc, Console(io.StringIO(), io.StringIO()))
    _, problem, method, settings, arguments = seen
    assert (problem.parameters["sigma"], problem.start["x"], method) == (0.25, 2, "pde")
    assert (settings.max_unknowns, settings.tol, arguments["times"]) == (100_000, 1e-3, [1, 2, 2 * math.pi])
    assert settings.petsc_options == {
        "ksp_type": "gmres",
        "ksp_monitor": "",
        "shift": "-1e-3",
        "pc_type": "lu",
    }


def test_progress_shows_on_long_work_only(monkeypatch):
    clock = iter([0, 0.5, 3, 3.1, 5])
    monkeypatch.setattr("fpsolve._cli.console.time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    console = Console(io.StringIO(), io.StringIO())
    for line in "abcd":
        console.progress(line)
    assert (console.output.getvalue(), console.errors.getvalue()) == ("", "[3 s] b\n[5 s] d\n")


def test_progress_on_a_terminal_is_one_line_that_goes_before_the_answer(monkeypatch):
    monkeypatch.setattr("fpsolve._cli.console._QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "40")
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    console = Console(terminal, terminal)
    console.progress("mean[x] " + "and more " * 20)
    shown = terminal.getvalue()
    assert re.search(r"\[\d+ s\] mean\[x\] and", shown) and shown.count("more") < 5 and "\n" not in shown
    assert shown.rfind("\x1b[?25h") > shown.rfind("\x1b[?25l")  # the cursor shows, should Ctrl-C come
    console.print("answer")
    assert terminal.getvalue().endswith("\x1b[2Kanswer\n")

"""Problem files as people save them, and files with slips."""

import codecs
import re

import pytest

from fpsolve import InputError, Problem

CLEAN = """title = "Café"

[parameters]
a = 0.5
sigma = -0.25

[equations]
dx = "x*(a - x^2)*dt + sigma*x*dW"

[start]
x = 1.0

[exits]
low = "x <= 0.1"
"""


def read(tmp_path, content):
    path = tmp_path / "model.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    problem = Problem.from_file(path)
    return problem.title, list(problem.parameters.values()), problem.start, problem.drift, problem.exits


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("^2", "²").replace("*", "·").replace(" - ", " – ").encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n")),
        *(
            CLEAN.replace("0.5", a)
            for a in ('"0.5"', "' 1/2 '", "1/2", "1 / 2 # half", ".5", '"½"', "5×10⁻¹")
        ),
        CLEAN.replace("-0.25", "−0.25"),
        CLEAN.replace("[parameters]", "[Parameters]").replace("[exits]", "[EXITS]").replace("title", "Title"),
        CLEAN.replace("sigma", "σ"),
        CLEAN.replace("sigma =", "σ ="),
        CLEAN.replace("sigma*", "σ*"),
        CLEAN.replace("dx =", "dx_t ="),
        f"```toml\n{CLEAN}```\n",
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
        re.sub('"(.*)"', r"“\1”", CLEAN),
    ],
    ids=len,
)
def test_same_as_the_clean_file(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("0.5", "0,5", "line 4.*decimal comma write 0.5"),
        ("0.5", '"0,5"', r"\[parameters\] a: .*'0.5'"),
        ("0.5", "nan", r"\[parameters\] a: .*finite"),
        ("0.5", "true", r"\[parameters\] a: .*neither a number"),
        ("0.5", "[1, 2]", r"\[parameters\] a: .*neither a number"),
        ("0.5", '"x"', r"\[parameters\] a: .*\[definitions\]"),
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ("[exits]", "[exit]", "Did you mean 'exits'"),
        ("[exits]", "[START]", "given twice"),
        ("a = 0.5", "a = 0.5\na = 1", "line 5.*once"),
        ("a = 0.5", "a = 0.5\nx = 1", r"\[start\] x: .*\[parameters\] too"),
        ("a = 0.5", "t = 0.5", "reserved"),
        ("a = 0.5", '"a b" = 0.5', "not a name"),
        ("a = 0.5", 'calculus = "ito"', "top of the file"),
        ("title", "calculus", '"ito" or "stratonovich"'),
        ("dx =", "x =", "Did you mean 'dx'"),
        ("dx =", "dy =", r"those in \[start\] \(x\)"),
        ("x = 1.0", "", r"\[start\] is missing"),
        ("x = 1.0", "x = 1.0\ny = 1.0", r"\[start\] y: .*no equation"),
        ("x = 1.0", 'x = "1/(a - 0.5)"', r"\[start\] x: .*finite"),
        ('"x <= 0.1"', "x <= 0.1", "line 14.*quotes"),
        ("x <= 0.1", "x - 0.1", r"\[exits\] low: .*not a condition"),
        ("x <= 0.1", "x <= dt", r"\[exits\] low"),
        ("[exits]", '[definitions]\nu = "v"\nv = "1 + u"\n[exits]', "circular: '. -> . -> .'"),
        ("[exits]", '[events]\nb = { rate = "x", chnge = { x = 1 } }\n[exits]', r"\[events\] b: .*'change'"),
        ("[exits]", '[events]\nb = { rate = "x", change = { n = 1 } }\n[exits]', "'n' is not a state"),
        ("[exits]", '[observables]\nx = "x^2"\n[exits]', "a state has the same name"),
        ("[exits]", '[history]\nx = "x"\n[exits]', r"\[history\] x: .*parameters and t"),
        ("x = 1.0", 'x = 1.0\ntitle = "My model"', "top of the file"),
        ("x = 1.0", "x(0) = 1.0", "one word"),
        ("dx =", "dx/dt =", r"form dx = "),
        ("[exits]", "; a remark\n[exits]", "with #"),
        ('title = "Café"', 'dy = "dW"', r"line \[equations\] above"),
        ('"x <= 0.1"', '"x <= 0.1, x >= 2"', "'or'"),
        ('"x <= 0.1"', '["x <= 0.1", "x >= 2"]', "'or'"),
        (CLEAN, "", "is empty"),
        ("[exits]", '[walls]\nlow = "x > 3"\n[exits]', "same name"),
    ],
)
def test_refusal_names_the_file_the_key_and_the_remedy(tmp_path, old, new, says):
    with pytest.raises(InputError, match=f"model.toml: .*{says}"):
        read(tmp_path, CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("title", "code_page"),
    [("Хищник и жертва в случайной среде", "cp1251"), ("ランダムな環境での捕食者と被食者のモデル", "cp932")],
)
def test_titles_in_other_code_pages(tmp_path, title, code_page):
    text = CLEAN.replace("Café", title)
    assert read(tmp_path, text.encode(code_page)) == read(tmp_path, text)


def test_greek_code_page_and_a_stray_byte(tmp_path):
    plain = CLEAN.replace("é", "e")
    assert read(tmp_path, plain.replace("sigma*", "σ*").encode("cp1253")) == read(tmp_path, plain)
    pasted = CLEAN.replace("sigma*", "σ·").encode()
    assert read(tmp_path, pasted + b"# caf\xe9") == read(tmp_path, CLEAN)


def test_unreadable_files(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        Problem.from_file(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="directory"):
        Problem.from_file(tmp_path)
    with pytest.raises(InputError, match="not a text file"):
        read(tmp_path, b"PK\x03\x04\x00\x00" + bytes(range(256)))

"""The table of a run, and a line for each seed that is wrong, uncovered or unanswered."""

from collections import Counter
from operator import itemgetter

from .case import Case
from .grammar import NAMES
from .judge import Row

FAULTS = ("wrong", "uncovered", "crash", "refused", "timeout", "incomplete", "status 1", "raw warning")


def _table_row(label: str, rows: list[Row]) -> str:
    outcomes, errors = Counter(row["outcome"] for row in rows), sum(row["errors"] for row in rows)
    covered = errors - sum(len(row["uncovered"]) for row in rows)
    seconds = sum(row["seconds"] for row in rows) / len(rows)
    answered = f"{outcomes['answered']} ({outcomes['answered'] / len(rows):.1%})"
    cover = f"{covered} of {errors} ({covered / errors:.2%})" if errors else "-"
    return f"| {label} | {len(rows)} | {outcomes['wrong']} | {answered} | {cover} | {seconds:.2f} |"


def _faults(row: Row) -> dict[str, str]:
    faults = {row["outcome"]: row["why"]}
    if row["uncovered"]:
        faults["uncovered"] = f"status {row['status']}, {row['uncovered'][0]}"
    return faults | ({"raw warning": row["warning"]} if "warning" in row else {})


def report(rows: list[Row]) -> str:
    groups = {name: [row for row in rows if row["family"] == name] for name in NAMES}
    groups |= {f"`{q}`": [row for row in rows if row["question"] == q] for q in ("density", "exit", "evolve")}
    for n, label in enumerate(("one state", "two states", "three states"), 1):
        groups[label] = [row for row in rows if row["states"] == n]
    groups["by paths"] = [row for row in rows if "paths" in row["notes"]]
    groups |= {"with no answer": [row for row in rows if row["no_answer"]], "all": rows}
    lines = ["| Problems | Count | Wrong | Answered | Errors that cover | Mean CPU s |", "|---" * 6 + "|"]
    lines += [_table_row(label, group) for label, group in groups.items() if group]
    for fault in FAULTS:
        found = sorted((row for row in rows if fault in _faults(row)), key=itemgetter("family", "seed"))
        lines += [f"\n{fault}: {len(found)}"] if found else []
        for row in found:
            kind = ", ".join([f"{row['family']} {row['states']}", *row["notes"]])
            lines.append(f"  {row['seed']} ({kind}): {' '.join(_faults(row)[fault].split())[:200]}")
    return "\n".join(lines)


def shown(case: Case) -> str:
    """A problem file, with the command and the truths in comments."""
    options = " ".join(f"--{name} {value!r}" for name, value in case.options.items())
    lines = [", ".join([case.family, *case.notes]), f"fpsolve {case.question} FILE {options}"]
    lines += [f"Status 3 is right: {case.absent}"] if case.absent else []
    lines += [f"{name} = {truth.value:.13g} ± {truth.error:.1g}" for name, truth in case.truths.items()]
    return "".join(f"# {line}\n" for line in lines) + "\n" + case.toml

"""Gard (2000): which way, and how soon, does a population leave a region?

Let least <= V <= most on a bounded domain, and let T be the mean time to leave it. Dynkin's formula gives

    LV >= c > 0:   P(leave where V = least) <= (most - V - c T) / (most - least)
    LV <= -c < 0:  P(leave where V = most)  <= (V - least - c T) / (most - least)

The paper stops at these bounds. The exact values solve LT = -1 and LP = 0.
"""

import numpy as np
from paper import Paper, problem, run

import fpsolve


def brownian_motion(paper: Paper) -> None:
    """Example 1, with V = x^r: P = x, T = x - x^2 and c = r (1 - r) / 2."""
    model, x = problem("brownian"), np.linspace(0, 1, 201)
    exact = paper.ask(fpsolve.exit, model)
    time, top = exact(x, "mean_time"), exact(x, "probability[top]")
    with paper.panels("gard_brownian", 1) as axes:
        axes.plot(x, top, "k", label="exact")
        for r in (0.25, 0.5, 0.75):
            c = paper.ask(fpsolve.stability, model.replace(r=r))["best_constant[V]"]
            bound = x**r - c.value * time
            axes.plot(x, bound, label=f"bound, r = {r}")
            claim = f"c = {r * (1 - r) / 2:g}, and x ≤ x^r - c (x - x²)"
            paper.claim(f"Example 1, r = {r}", claim, c=c, least_gap=float((bound - top)[1:-1].min()))
        axes.set(xlabel="start", ylabel="probability of leaving at 1")
        axes.legend()


def four_exits(paper: Paper) -> None:
    """Example 2, on a domain around the equilibrium."""
    model = problem("gard")
    exact = paper.ask(fpsolve.exit, model)
    checked = paper.ask(fpsolve.stability, model).details["gard"]
    signs = {f"sign_of_L{name}": checked[name]["LV has one sign"]["status"] for name in ("V1", "V2")}
    paper.claim("Example 2", "no numbers, and a bound only if LV has one sign", **exact, **signs)
    paper.show("gard_exits", exact)


def both_scarce(paper: Paper) -> None:
    """Example 2 where both species are scarce, and LV1 and LV2 are positive."""
    model = problem("gard").replace(eta2=0.01, mu2=0.1, x=0.05, y=0.05)
    found = paper.ask(fpsolve.stability, model)
    paper.claim(
        "Example 2, both scarce", "Theorem 1 holds", **{k: v for k, v in found.items() if "rate" not in k}
    )

    exact, v1 = paper.ask(fpsolve.exit, model), np.geomspace(0.2, 2, 402)[1:-1]
    y = (0.03 / np.sqrt(v1)) ** 0.8  # along V2 = 0.03
    starts = {"x": v1 * np.sqrt(y), "y": y}
    bound = (2 - v1 - found["best_constant[V1]"].value * exact(starts, "mean_time")) / 1.8
    with paper.panels("gard_bounds", 2) as (left, right):
        left.semilogx(v1, exact(starts, "probability[prey_scarce]"), "k", v1, bound)
        right.loglog(v1, exact(starts, "mean_time"), "k", v1, (2 - v1) / found["best_constant[V1]"].value)
        for axes, name in ((left, "probability of prey_scarce"), (right, "mean exit time")):
            axes.set(xlabel="V1 at the start, with V2 = 0.03", ylabel=name)
            axes.set_xticks([0.2, 0.5, 1, 2], ["0.2", "0.5", "1", "2"])
            axes.set_xticks([], minor=True)
        left.legend(["exact", "Gard's bound"])


def main(paper: Paper) -> None:
    brownian_motion(paper)
    four_exits(paper)
    both_scarce(paper)


if __name__ == "__main__":
    run(main)

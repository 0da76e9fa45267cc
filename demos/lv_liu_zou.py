"""Lv, Liu and Zou: a predator with other food, and Crowley and Martin's response.

    dx = x (a - x - b y h) dt + sigma1 x dW1,      dy = y (c - y + f x h) dt + sigma2 y dW2

Here h = 1/((1 + alpha x)(1 + beta y)). Since y h < 1/beta and x h < 1/alpha, logistic equations enclose both
species, and so the long-run means:

    a - b/beta - sigma1^2/2 <= E x <= a - sigma1^2/2,      c - sigma2^2/2 <= E y <= c + f/alpha - sigma2^2/2

With V = x + x^-gamma + y + y^-gamma, the paper shows that a stationary law exists. Here is that law.
"""

import numpy as np
from paper import Paper, problem, run

import fpsolve

MODEL = problem("crowley_martin")
RESPONSES = {
    "Holling I": {"a1": 0, "a2": 0, "a3": 0},
    "Holling II": {"a2": 0, "a3": 0},
    "Beddington-DeAngelis": {"a3": 0},
    "Crowley-Martin": {},
}


def stationary_law(paper: Paper) -> fpsolve.Result:
    found = paper.ask(fpsolve.stability, MODEL, functions={"V": "power_sum"})
    condition = found.details["functions"]["V"]["stationary_law"]
    rates = {name: found[name] for name in ("invasion_rate[x]", "invasion_rate[y]")}
    paper.claim(
        "Existence", "LV < 0 outside a box", status=condition["status"], where=condition["text"], **rates
    )
    law = paper.ask(fpsolve.density, MODEL, method="both")
    paper.claim("Means", "0.495 ≤ E x ≤ 0.595 and 0.295 ≤ E y ≤ 1.17", **law)
    paper.show("lv_density", law)
    return law


def both_starts(paper: Paper, law: fpsolve.Result) -> None:
    """The paper's scheme, from its two starts: each path's running mean settles between the bounds."""
    with paper.panels("lv_paths", 2) as panels:
        for seed, (x, y) in enumerate(((1.0, 0.5), (0.44, 1.6))):
            model = MODEL.replace(x=x, y=y)
            runs = fpsolve.simulate(model, 500, paths=1, scheme="milstein", dt=0.01, seed=seed).arrays
            times, path = runs["times"], runs["paths"][0]
            means = path.cumsum(axis=0) / np.arange(1, len(path) + 1)[:, None]
            paper.claim(
                f"From ({x}, {y})", "persistent in mean", x=float(means[-1, 0]), y=float(means[-1, 1])
            )
            for axes, values, mean in zip(panels, path.T, means.T, strict=True):
                (line,) = axes.semilogx(times, values, lw=0.4, alpha=0.6)
                axes.plot(times, mean, color=line.get_color(), label=f"mean from ({x}, {y})")
        for axes, state, bounds in zip(panels, "xy", ((0.495, 0.595), (0.295, 1.17)), strict=True):
            axes.axhspan(*bounds, color="0.92", zorder=0, label="the paper's bounds")
            axes.axhline(law[f"mean[{state}]"].value, color="k", lw=0.8, label="stationary mean")
            axes.set(xlabel="t", ylabel=state)
        panels[0].legend(fontsize=8)


def responses(paper: Paper) -> None:
    with paper.panels("lv_responses", 2) as panels:
        for name, values in RESPONSES.items():
            law = paper.ask(fpsolve.density, problem("responses").replace(**values))
            paper.claim(name, "a special case, without numbers", x=law["mean[x]"], y=law["mean[y]"])
            for axes, state in zip(panels, "xy", strict=True):
                ticks = np.linspace(0.25, 0.8, 200)
                axes.plot(ticks, law.marginal(state)(ticks), label=name)
                axes.set(xlabel=state, ylabel="density")
        panels[0].legend(fontsize=8)


def main(paper: Paper) -> None:
    both_starts(paper, stationary_law(paper))
    responses(paper)


if __name__ == "__main__":
    run(main)

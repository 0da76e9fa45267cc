"""Gatto and Rinaldi (1975): regions of attraction, from Volterra's function and from a quadratic one.

    V = sum of w (x - e - e log(x/e)),      W = (x - e)' P (x - e) with F'P + PF = -I

Here e is the equilibrium and F the Jacobian there. By La Salle's theorem, a bounded piece of V < level
attracts to e if dV/dt <= 0 on it and no other whole path keeps dV/dt = 0. The paper finds the whole
quadrant for competitors and for logistic prey. For prey with an Allee effect, the region ends at the line
x = alpha + beta - c.

With noise sigma x dW on each species, paths leave every bounded region, after a mean time T with LT = -1.
"""

from paper import Paper, problem, run

import fpsolve

CLAIMS = {
    "competition": "V shows global stability, and W cannot",
    "logistic_prey": "V shows global stability, though dV/dt = 0 on a line",
    "allee": "the region of V touches x = alpha + beta - c",
}
SIGMAS = (0.15, 0.2, 0.3)


def main(paper: Paper) -> None:
    with paper.panels("gatto_times", 1) as axes:
        for name, claim in CLAIMS.items():
            model = problem(name)
            functions = {"V": model.lyapunov["V"], "W": fpsolve.lyapunov_function(model, "quadratic")}
            found = paper.ask(fpsolve.stability, model.replace(sigma=0), functions=functions)
            paper.show(f"gatto_{name}", found)
            numbers = {}
            for key, function in functions.items():
                level = numbers[f"level_{key}"] = found[f"attraction_level[{key}]"]
                numbers[f"status_{key}"] = found.details["functions"][key]["attraction"]["status"]
                if level.value < float("inf"):
                    region = model.with_tables(exits={"rim": function >= level.value})
                    times = [paper.ask(fpsolve.exit, region.replace(sigma=s))["mean_time"] for s in SIGMAS]
                    numbers[f"time_{key}"] = times[SIGMAS.index(model.parameters["sigma"])]
                    axes.semilogy(SIGMAS, [time.value for time in times], "o-", label=f"{name}, {key}")
            paper.claim(name, claim, **numbers)
        axes.set(xlabel="σ", ylabel="mean time to leave the region")
        axes.legend(fontsize=8)


if __name__ == "__main__":
    run(main)

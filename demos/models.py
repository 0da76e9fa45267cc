"""One model for each of: an angle, a season, killing, a reset, catastrophes, regimes, counts, moving bounds.

Where the mathematics gives an exact relation, it is printed beside the computed number.
"""

import math

from paper import Paper, problem, run
from scipy.integrate import quad
from scipy.special import erfcx

import fpsolve


def periods(paper: Paper) -> None:
    law = paper.ask(fpsolve.density, problem("pendulum"))
    paper.claim(
        "Pendulum",
        "the angle winds at the mean of omega",
        velocity=law["velocity[theta]"],
        omega=law["mean[omega]"],
    )
    paper.show("models_pendulum", law, "current")
    law = paper.ask(fpsolve.density, problem("seasons"))
    paper.claim("Seasons", "E x = 1 - sigma^2/(2 r)", exact=1 - 0.25 / 6, mean=law["mean[x]"])
    paper.show("models_seasons", law)


def ways_out(paper: Paper) -> None:
    for name in ("forager", "decision"):
        found = paper.ask(fpsolve.exit, problem(name), times=60)
        paper.claim(name.capitalize(), "the times by exit average to the mean time", **found)
        paper.show(f"models_{name}", found, "exit_time_densities")


def jumps(paper: Paper) -> None:
    law = paper.ask(fpsolve.density, problem("neuron"))
    rate = 1 / (math.sqrt(math.pi) * quad(lambda u: erfcx(-u), -1.2 / 0.3, -0.2 / 0.3)[0])
    paper.claim("Neuron", "Siegert's rate", exact=rate, rate=law["rate[fire]"])
    paper.show("models_neuron", law)
    law, mean = paper.ask(fpsolve.density, problem("catastrophes")), 1 - 0.15**2 / 2 + 0.3 * math.log(0.4)
    time = paper.ask(fpsolve.exit, problem("catastrophes"))["mean_time"]
    paper.claim("Catastrophes", "log x has no mean drift", exact=mean, mean=law["mean[x]"], time=time)
    paper.show("models_catastrophes", law)


def discrete_states(paper: Paper) -> None:
    law = paper.ask(fpsolve.density, problem("wet_and_dry"))
    paper.claim("Regimes", "neither logarithm has a mean drift", exact=347 / 375, mean=law["mean[x]"])
    paper.show("models_wet_and_dry", law, "regimes")
    law = paper.ask(fpsolve.density, problem("gene"), method="paths", tol=max(paper.tol, 1e-2))
    paper.claim("Gene", "the variance of the telegraph model", exact=72.5, variance=law["var[n]"])
    paper.show("models_gene", law)


def main(paper: Paper) -> None:
    for part in (periods, ways_out, jumps, discrete_states):
        part(paper)


if __name__ == "__main__":
    run(main)

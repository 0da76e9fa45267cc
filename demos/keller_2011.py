"""Keller (2011): predator and prey from a table of events, with crowding, and in a delayed food chain.

An event with a rate and a change adds rate * change to the drift and rate * change * change' to the
covariance. Without crowding the cycles are neutral, so this noise widens them until a species is gone.
With crowding, and noise sigma x dW, there is a stationary law, whose means solve

    beta E x + c1 E y = b1 - sigma^2/2,      c2 E x - delta E y = d2 + sigma^2/2

In the chain, with crowding a and delayed interactions b, the noise vanishes at the equilibrium (1, 1, 1).
The paper's conditions for all paths to tend to it, at any delay: K = 6 b^2/a^2 <= 1 and sigma^2 <= a (1 - K).
"""

import numpy as np
from paper import Paper, problem, run

import fpsolve

CHAINS = {"inside": 0.3, "just outside": 0.5, "far outside": 1.2}  # b; K is 0.54, 1.5 and 8.64


def extinction(paper: Paper) -> None:
    model = problem("births_and_deaths")
    found = paper.ask(fpsolve.exit, model, tol=max(paper.tol, 1e-3))
    paper.claim("Events", "noisy cycles round (100, 200), with no word of extinction", **found)
    paper.show("keller_extinction", found)


def exact_counts(paper: Paper) -> None:
    """The same events one by one, at the paper's numbers and at a tenth of them."""
    for prey in (100, 10):
        model = problem("births_and_deaths").replace(c1=1 / prey, c2=2 / prey, x=prey, y=2 * prey)
        paths = round(1000 / prey / paper.tol)
        found = paper.ask(fpsolve.exit, model, tol=max(paper.tol, 1e-3), exact=True, paths=paths)
        numbers = {name: found[name] for name in ("mean_time", "probability[prey_first]")}
        numbers |= {f"exact {name}": fpsolve.Quantity(**vars(q.exact)) for name, q in numbers.items()}
        paper.claim(f"Counts, {prey} prey", "the diffusion stands for the events", **numbers)


def crowding(paper: Paper) -> None:
    model = problem("crowded")
    x, y = paper.ask(fpsolve.stability, model).details["equilibria"][-1]["point"]
    law = paper.ask(fpsolve.density, model)
    paper.claim("Crowding", "paths spiral in to (112.5, 50)", x=x, y=y, **law)
    paper.show("keller_crowded", law)


def food_chain(paper: Paper) -> None:
    """The noise follows the present state in the paper's section 3A, and the delayed one in 3B."""
    with paper.panels("keller_chain", len(CHAINS), sharey=True) as panels:
        for axes, (name, b) in zip(panels, CHAINS.items(), strict=True):
            distances = {}
            for late, section in enumerate(("3A", "3B")):
                runs = fpsolve.simulate(
                    problem("delayed_chain").replace(b=b, late=late), 80, paths=100
                ).arrays
                away = np.linalg.norm(runs["paths"] - 1, axis=-1)
                low, median, high = np.quantile(away, [0.1, 0.5, 0.9], axis=0)
                axes.semilogy(runs["times"], median, label=f"noise of {section}")
                axes.fill_between(runs["times"], low, high, alpha=0.25)
                distances[f"median_distance_{section}"] = float(median[-1])
            axes.set(xlabel="t", title=f"b = {b}: {name}")
            claim = "paths tend to (1, 1, 1)" if name == "inside" else "the conditions say nothing"
            paper.claim(f"Chain, {name}", claim, **distances)
        panels[0].set(ylabel="distance from (1, 1, 1)")
        panels[0].legend()


def main(paper: Paper) -> None:
    extinction(paper)
    exact_counts(paper)
    crowding(paper)
    food_chain(paper)


if __name__ == "__main__":
    run(main)

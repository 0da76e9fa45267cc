"""Calvi Parisetti and Pasquali (2000): one noise, on the rate of predation, drives both species.

    dx = (r x (1 - x) - q0 x y) dt - sigma x y dW,      dy = (c q0 x y - u y) dt + c sigma x y dW

The paper shows (1, 0) to be stable for q0 < T1 = u/c - c sigma^2/2 and unstable for q0 > T2 = u/c +
c sigma^2/2. It leaves open the gap between them, the invariant density, and how to estimate q0.

Near (1, 0), y is a geometric Brownian motion: E y^2 grows from T1 on, but log y only from T2 on.
Under the invariant law, log y and c x + y have no mean drift, which gives two exact relations:

    c q0 E[x] - u = c^2 sigma^2 E[x^2] / 2,      c r E[x - x^2] = u E[y]
"""

import numpy as np
from paper import Paper, problem, run

import fpsolve

MODEL = problem("one_noise")
SIGMAS = (0.3, 1.0, 2.0)


def thresholds(paper: Paper) -> None:
    found = paper.ask(fpsolve.stability, MODEL, vary=("q0", 0.5, 2))
    numbers = {"T1": found["mean_square_threshold[x,0]"], "T2": found["threshold[y]"]}
    paper.claim("Thresholds", "T1 = 0.8611 and T2 = 1.0602", **numbers)


def the_gap(paper: Paper) -> None:
    model = MODEL.replace(q0=1.0)
    found = paper.ask(fpsolve.stability, model)
    runs = fpsolve.simulate(model, 4000, paths=400).arrays
    times, logs = runs["times"], np.log10(runs["paths"][..., 1])
    half = len(times) // 2
    slopes = np.log(10) * (logs[:, -1] - logs[:, half]) / (times[-1] - times[half])
    paper.claim(
        "The gap, q0 = 1",
        "no result; simulations look stable",
        verdict=found.details["verdict"],
        invasion_rate=found["invasion_rate[y]"],
        mean_square_rate=found.details["equilibria"][1]["mean_square"]["value"],
        slope_of_log_y=fpsolve.Quantity(slopes.mean(), 3.3 * slopes.std() / len(slopes) ** 0.5),
    )
    with paper.panels("calvi_gap", 1) as axes:
        axes.plot(times, logs[:25].T, color="C0", lw=0.4)
        axes.plot(times, logs[:, 10].mean() + found["invasion_rate[y]"].value * times / np.log(10), "k")
        axes.set(xlabel="days", ylabel="log₁₀ y", title="q0 = 1: paths, and the invasion rate")


def densities(paper: Paper) -> None:
    r, u, c, q0 = (MODEL.parameters[name] for name in ("r", "u", "c", "q0"))
    with paper.panels("calvi_densities", len(SIGMAS), 3) as axes:
        for sigma, (plane, *sides) in zip(SIGMAS, axes.T, strict=True):
            model = MODEL.replace(sigma=sigma)
            law = paper.ask(fpsolve.density, model)
            ends = fpsolve.simulate(model, times=[200], paths=1000).arrays["paths"][:, -1]
            mean, square = law["mean[x]"].value, law["var[x]"].value + law["mean[x]"].value ** 2
            paper.claim(
                f"Invariant law, sigma = {sigma}",
                "values at T = 200 gather round (0.4803, 0.0512); the density is left open",
                **{name: law[name] for name in ("mean[x]", "mean[y]", "var[x]")},
                mean_x_at_200=float(ends[:, 0].mean()),
                first_relation=(c * q0 * mean - (c * sigma) ** 2 * square / 2) / u,
                second_relation=c * r * (mean - square) / (u * law["mean[y]"].value),
            )
            ticks = [np.linspace(column.min(), column.max(), 120) for column in ends.T]
            heights = law(np.stack(np.meshgrid(*ticks), axis=-1))
            plane.contourf(*ticks, heights, np.linspace(0.02, 1, 12) * heights.max(), cmap="Blues")
            plane.plot(u / (c * q0), r / q0 * (1 - u / (c * q0)), "+", color="C1")
            plane.set(xlabel="x", ylabel="y", title=f"σ = {sigma}")
            for side, state, column, at in zip(sides, "xy", ends.T, ticks, strict=True):
                side.hist(column, 30, density=True, color="C1", alpha=0.5, label="1000 paths, T = 200")
                side.plot(at, law.marginal(state)(at), label="invariant")
                side.set(xlabel=state)
        axes[1, 0].figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def estimates(paper: Paper) -> None:
    """From data that q0 = 2 made, with a search that begins at 1.5. Chance far outweighs the tolerance."""
    days = fpsolve.simulate(MODEL, times=range(1, 201), paths=1).arrays
    ends = fpsolve.simulate(MODEL, times=[400], paths=200).arrays["paths"][:, -1]
    data = {
        "daily_counts": {"t": days["times"], **dict(zip("xy", days["paths"][0].T, strict=True))},
        "stationary_draws": dict(zip("xy", ends.T, strict=True)),
    }
    guess = MODEL.replace(q0=1.5)
    fits = {name: paper.ask(fpsolve.fit, guess, rows, "q0", tol=1e-2) for name, rows in data.items()}
    paper.claim("Estimating q0", "left open", **{name: fit["q0"] for name, fit in fits.items()})
    paper.show("calvi_fit", fits["daily_counts"])


def main(paper: Paper) -> None:
    thresholds(paper)
    the_gap(paper)
    densities(paper)
    estimates(paper)


if __name__ == "__main__":
    run(main)

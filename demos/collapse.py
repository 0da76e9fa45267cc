"""The collapse of a prey with an Allee effect (Gatto and Rinaldi 1975, Example 3, with noise added).

    dx = x (-(x - α)(x - β) - γ y) dt + σ x dW₁,    dy = y (x - c) dt + σ y dW₂

Prey and predator coexist at a stable focus, until noise carries the prey below α, from where it cannot grow.
The mean time T of that is found by finite elements and by splitting. The most likely way there has the
action S = S₁/σ², and log T = S + O(log σ) as the noise falls (Freidlin and Wentzell).
"""

import numpy as np
from paper import Paper, problem, run

import fpsolve

NOISES = 0.2, 0.16, 0.13, 0.11, 0.095, 0.085
CHECKED = 0.16, 0.11, 0.085  # by paths too


def main(paper: Paper) -> None:
    prey = problem("allee").with_tables(exits={"collapse": "x <= alpha/2"}, lyapunov={})
    way = paper.ask(fpsolve.action, prey.replace(sigma=CHECKED[1]))
    paper.show("collapse_way", way, "ways")
    actions = way["action[collapse]"].value * (CHECKED[1] / np.array(NOISES)) ** 2

    times = {}
    for sigma, action in zip(NOISES, actions, strict=True):
        options = {"method": "both" if sigma in CHECKED else "pde", "tol": max(paper.tol, 1e-3)}
        time = times[sigma] = paper.ask(fpsolve.exit, prey.replace(sigma=sigma), **options)["mean_time"]
        paths = {"by_paths": fpsolve.Quantity(time.paths.value, time.paths.error)} if time.paths else {}
        numbers = {"time": time, **paths, "action": float(action), "log_time": float(np.log(time.value))}
        paper.claim(f"sigma = {sigma}", "log T - S hardly changes", **numbers)

    logs = np.log([time.value for time in times.values()])
    paper.claim("Small noise", "log T rises as S does", slope=float(np.diff(logs)[-1] / np.diff(actions)[-1]))
    with paper.panels("collapse_times", 2) as (growth, factor):
        sampled = [(S, time.paths) for S, time in zip(actions, times.values(), strict=True) if time.paths]
        at, (values, errors) = (
            np.array([S for S, _ in sampled]),
            np.array([(p.value, p.error) for _, p in sampled]).T,
        )
        growth.plot([0, actions[-1]], [0, actions[-1]], ":", color="0.4", label="log T = S")
        growth.plot(actions, logs, ".-", label="finite elements")
        growth.plot(at, np.log(values), "o", mfc="none", label="splitting")
        growth.set(xlabel="action S", ylabel="log of the mean time T")
        growth.legend()
        factor.plot(actions, np.exp(logs - actions), ".-")
        factor.errorbar(at, values / np.exp(at), errors / np.exp(at), fmt="o", mfc="none", capsize=3)
        factor.set(xlabel="action S", ylabel="T / exp(S)", ylim=(0, None))


if __name__ == "__main__":
    run(main)

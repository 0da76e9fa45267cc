"""What the demos share: their options, their table of claims, and their figures."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image

import fpsolve


def problem(name: str) -> fpsolve.Problem:
    return fpsolve.Problem.from_file(Path(__file__).with_name(f"{name}.toml"))


class Paper:
    """Every rank computes and holds the numbers. The first one prints and writes."""

    def __init__(self, tol: float, out: Path) -> None:
        self.tol, self.out, self.is_first = tol, out, MPI.COMM_WORLD.rank == 0
        self.numbers: dict[str, Any] = {}
        out.mkdir(parents=True, exist_ok=True)

    def ask(self, question: Callable[..., fpsolve.Result], *arguments: Any, **options: Any) -> fpsolve.Result:
        """A result that met its tolerance."""
        result = question(*arguments, **{"tol": self.tol, **options})
        if result.status:
            raise fpsolve.SolverError(result.message)
        return result

    def claim(self, topic: str, claim: str, **numbers: Any) -> None:
        """Print what a paper or theory has beside what was computed, and keep the numbers under the topic."""
        self.numbers[topic] = numbers
        lines = [
            f"  {name} = {n:.6g}" if isinstance(n, float) else f"  {name} = {n}"
            for name, n in numbers.items()
        ]
        if self.is_first:
            print(f"{topic}. Claim: {claim}", *lines, sep="\n", flush=True)

    def show(self, name: str, result: fpsolve.Result, picture: str | None = None) -> None:
        """One of a result's own figures."""
        result.plot(self.out / f"{name}.png", picture)
        self._shrink(name)

    @contextmanager
    def panels(self, name: str, columns: int, rows: int = 1, **options: Any) -> Iterator[Any]:
        figure = Figure(figsize=(min(4.2 * columns, 10), 3.3 * rows**0.8), layout="constrained")
        yield figure.subplots(rows, columns, **options)
        if self.is_first:
            figure.savefig(self.out / f"{name}.png", dpi=100)
        self._shrink(name)

    def _shrink(self, name: str) -> None:
        if self.is_first:
            image = Image.open(self.out / f"{name}.png").convert("RGB")
            image.thumbnail((1000, 620))
            image.quantize(128, Image.Quantize.FASTOCTREE).save(self.out / f"{name}.png", optimize=True)


def run(demo: Callable[[Paper], None]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--tol", type=float, default=1e-4, help="the relative error wanted of finite elements"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the figures")
    demo(Paper(**vars(parser.parse_args())))

"""Reading a saved result, as one of the question that it answers."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fpsolve
from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._model.problem import restored
from fpsolve._parallel import communicator, together
from fpsolve._results.files.archive import read_fields, unpack
from fpsolve._results.files.document import FORMAT, answer_from
from fpsolve._results.files.folder import Location, find
from fpsolve._results.result import Result
from fpsolve._supervision.silence import silenced

if TYPE_CHECKING:
    from mpi4py import MPI


@silenced
def load(directory: Location, comm: MPI.Intracomm | None = None) -> Result:
    """The result that `--out` or `Result.save` wrote, ready to evaluate and plot on any number of ranks."""
    comm = communicator(comm)
    with together(comm):
        try:
            saved = _document(directory)
            arrays = unpack(find(directory, "arrays.npz"))
            kind = _kind(saved["question"])
            # From the archive's copy, since users edit the problem.toml that they can see.
            files = {name: content.tobytes() for name, content in _within("problem", arrays).items()}
            problem = restored(files, Path(directory).expanduser())
            known = {quantity.name: quantity for quantity in kind._possible_quantities(problem)}
            answers = {
                method: answer_from(method, entry, known) for method, entry in saved["methods"].items()
            }
            for method, answer in answers.items():
                answer.arrays = _within(method, arrays)
                if f"fields/{method}" in arrays:
                    description = json.loads(arrays[f"fields/{method}"].tobytes())
                    answer.fields = read_fields(description, partial(find, directory), comm)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"The result in {directory} is damaged ({cause}). Compute it again.") from error
    result = kind(problem, answers, comm)
    result.versions = saved.get("versions", {})
    return result


def _document(directory: Location) -> dict[str, Any]:
    path = find(directory, "result.json")
    if not path.is_file():
        raise InputError(f"{directory} holds no result.json. Name the folder that --out or save() wrote.")
    saved = json.loads(path.read_bytes())
    if saved["format"] > FORMAT:
        raise InputError(
            f"{path} has format {saved['format']}, and this fpsolve reads up to {FORMAT}. Upgrade fpsolve."
        )
    return saved


def _within(part: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {key.partition("/")[2]: array for key, array in arrays.items() if key.startswith(f"{part}/")}


def _kind(question: str) -> type[Result]:
    getattr(fpsolve, question, None)  # imports the question's module, which defines its result
    return {vars(kind).get("question"): kind for kind in Result.__subclasses__()}[question]

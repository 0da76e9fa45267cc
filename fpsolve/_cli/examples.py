"""fpsolve examples."""

import json
import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpsolve._cli.console import Console
from fpsolve._errors import InputError
from fpsolve._examples import files
from fpsolve._model.parse.names import quoted, suggestion


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the model to print; without it, list them")
    parser.add_argument("--out", metavar="PATH", help="write it to this new file, or into this folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(run=run)


def run(arguments: Namespace, console: Console) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in files().items()}
    if arguments.name is None:
        if arguments.out is not None:
            raise InputError("--out needs a model to write. Give its name, as in `fpsolve examples gard`.")
        titles = {name: tomllib.loads(text)["title"] for name, text in texts.items()}
        lines = [f"{name:<{max(map(len, titles))}}  {title}" for name, title in titles.items()]
        console.print(_json(examples=titles) if arguments.json else "\n".join(lines))
        console.say("\n`fpsolve examples NAME --out .` writes one as a problem file.")
        return 0
    if (name := arguments.name.removesuffix(".toml")) not in texts:
        raise InputError(
            f"there is no model {quoted(name)}.{suggestion(name, texts)} See `fpsolve examples`."
        )
    if arguments.out is not None:
        console.say(f"Wrote {console.on_root(lambda: _write(Path(arguments.out), name, texts[name]))}")
    if arguments.json or arguments.out is None:
        console.print(_json(problem=texts[name]) if arguments.json else texts[name].rstrip())
    return 0


def _json(**content: object) -> str:
    return json.dumps({"format": 1, "status": 0, "message": "", **content}, indent=1)


def _write(place: Path, name: str, text: str) -> Path:
    path = place / f"{name}.toml" if place.is_dir() else place
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"--out: cannot write {path}: {error.strerror}. Choose another path.") from None
    return path

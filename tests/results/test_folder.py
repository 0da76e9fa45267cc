"""Atomic writing: kills, full disks and other people's files."""

import os
import signal
import subprocess
import sys

import pytest
from mpi4py import MPI

from fpsolve import FpsolveError, InputError
from fpsolve._results.files.folder import check_destination, find, writing

OLD = {"a.txt": "old a", "b.txt": "old b", "stale.txt": "old c"}
NEW = {"a.txt": "new a", "b.txt": "new b", "fresh.txt": "new d"}

# Writes NEW into folder number n, in a child that is killed at its n-th call to the file system.
KILLED_AT_EVERY_STEP = f"""
import itertools, os, signal, sys, types
from fpsolve._results.files.folder import writing
alone = types.SimpleNamespace(size=1, rank=0, gather=lambda share: [share])
for step, folder in enumerate(sys.argv[1:]):
    if not (child := os.fork()):
        calls = itertools.count()
        def hook(event, arguments):
            if event in ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir") and next(calls) == step:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(hook)
        with writing(folder, alone) as stage:
            for name, text in {NEW}.items():
                stage.write(name, text)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


def write(folder, files, **options):
    with writing(folder, MPI.COMM_SELF, **options) as stage:
        for name, text in files.items():
            stage.write(name, text)
    return stage.notes


def visible(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != ".fpsolve-files.json"}


def test_a_kill_at_any_step_leaves_the_old_files_or_the_new(tmp_path):
    folders = [tmp_path / str(step) for step in range(36)]
    for folder in folders:
        write(folder, OLD)
        (folder / "notes.txt").write_text("mine")
    done = subprocess.run(
        [sys.executable, "-c", KILLED_AT_EVERY_STEP, *folders], capture_output=True, check=True
    )
    codes = list(map(int, done.stdout.split()))
    assert set(codes) == {-signal.SIGKILL, 0}
    outcomes = set()
    for folder, code in zip(folders, codes, strict=True):
        files = NEW if find(folder, "a.txt").read_text() == "new a" else OLD
        assert {name: find(folder, name).read_text() for name in files} == files
        assert write(folder, {"later.txt": "later"}, keep=True) == []
        assert visible(folder) == files | {"notes.txt": "mine", "later.txt": "later"}
        outcomes.add((files is NEW, code))
    assert outcomes == {(False, -signal.SIGKILL), (True, -signal.SIGKILL), (True, 0)}


@pytest.mark.parametrize("failing", range(4))
def test_a_full_disk_leaves_the_old_files(tmp_path, monkeypatch, failing):
    write(tmp_path, OLD)
    calls = iter(range(10))

    def fsync(handle):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(FpsolveError, match="No space left"):
        write(tmp_path, NEW)
    assert visible(tmp_path) == OLD


def test_an_interrupt_leaves_the_old_files(tmp_path):
    write(tmp_path, OLD)
    with pytest.raises(KeyboardInterrupt), writing(tmp_path, MPI.COMM_SELF) as stage:
        stage.write("a.txt", "half")
        raise KeyboardInterrupt
    assert visible(tmp_path) == OLD


def test_foreign_and_edited_files_are_neither_overwritten_nor_removed(tmp_path):
    write(tmp_path, OLD)
    theirs = {
        "a.txt": "edited",
        "stale.txt": "edited too",
        "fresh.txt": "mine",
        "fresh.fpsolve.txt": "mine too",
    }
    for name, text in theirs.items():
        (tmp_path / name).write_text(text)
    for _ in range(2):
        notes = write(tmp_path, NEW)
        ours = {"a.fpsolve.txt": "new a", "b.txt": "new b", "fresh.fpsolve2.txt": "new d"}
        assert visible(tmp_path) == theirs | ours
        assert len(notes) == 2 and "a.fpsolve.txt" in notes[0]
        assert find(tmp_path, "a.txt").read_text() == "new a"


def test_a_file_that_appears_while_writing_and_a_link_are_foreign_too(tmp_path):
    (tmp_path / "b.txt").symlink_to("nowhere")
    with writing(tmp_path, MPI.COMM_SELF) as stage:
        stage.write("a.txt", "ours")
        stage.write("b.txt", "ours")
        (tmp_path / "a.txt").write_text("mine")
    assert (tmp_path / "a.txt").read_text() == "mine"
    assert (tmp_path / "b.txt").is_symlink() and not (tmp_path / "nowhere").exists()
    assert [find(tmp_path, name).read_text() for name in ("a.txt", "b.txt")] == ["ours", "ours"]


def test_copied_files_are_still_ours_and_other_groups_stay(tmp_path):
    write(tmp_path, OLD, group="result")
    write(tmp_path, {"sweep.csv": "points"})
    os.utime(tmp_path / "a.txt", (0, 0))
    assert write(tmp_path, NEW, group="result") == []
    assert visible(tmp_path) == NEW | {"sweep.csv": "points"}


def test_a_file_in_the_way_is_refused_beforehand(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is not a folder"):
        check_destination(tmp_path / "file" / "results", MPI.COMM_SELF)

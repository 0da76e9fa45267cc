"""The limits that Linux's control groups, of version 1 or 2, put on this process's share of the cores.

A container's limit is on the top group that it can see. Slurm and systemd put theirs on the process's own
group or on any above it, and each of those binds.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

type Group = tuple[int, int]  # device and inode, which are the same from inside any container

# By the type of file system, the files that hold the allowed time and then its period.
_QUOTA_FILES = {"cgroup": ("cpu.cfs_quota_us", "cpu.cfs_period_us"), "cgroup2": ("cpu.max",)}


def cpu_quotas(process: Path = Path("/proc/self")) -> dict[Group, int]:
    """The cores' worth of time, rounded up, that each of the process's limited groups allows."""
    quotas = {}
    for kind, folder in _folders(process):
        with suppress(OSError, ValueError):  # no limit is "max", -1 or no file
            allowed, period = map(int, " ".join(_text(folder / name) for name in _QUOTA_FILES[kind]).split())
            if allowed > 0 and period > 0:
                status = folder.stat()
                quotas[status.st_dev, status.st_ino] = math.ceil(allowed / period)
    return quotas


def _folders(process: Path) -> Iterator[tuple[str, Path]]:
    """The process's groups and those above them, as far as they are mounted. See cgroups(7) and proc(5)."""
    own = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(process / "cgroup"), re.M):
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _text(process / "mountinfo"), re.M
    )
    for top, place, kind, options in mounts:
        if kind in own and (kind == "cgroup2" or "cpu" in options.split(",")):
            with suppress(ValueError):  # the mount shows another part of the tree
                below = own[kind].relative_to(_unescaped(top))
                if ".." not in below.parts:
                    yield from ((kind, _unescaped(place) / part) for part in (below, *below.parents))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> Path:
    """The table of mounts has spaces and backslashes in octal."""
    return Path(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path))

"""Checks what the library exports, and that the manual lists what it refuses: surface.py LIBRARY MANUAL"""

import ctypes
import errno
import re
import shutil
import subprocess
import sys
from pathlib import Path

import rados


def symbols(path: str | None, which: str) -> set[str]:
    listing = subprocess.check_output(["nm", "-D", which, str(path)], text=True)
    return set(re.findall(r" (rados_\w+)", listing))


def main(path: str, manual: str) -> None:
    header = Path("/usr/include/rados/librados.h").read_text()
    returns = {name: kind for kind, name in re.findall(r"CEPH_RADOS_API\s+(\w+)\s+(rados_\w+)\s*\(", header)}
    imported = symbols(rados.__file__, "--undefined-only") | symbols(shutil.which("fio"), "--undefined-only")
    assert len(returns) > 200 and len(imported) > 100
    missing = (returns.keys() | imported) - symbols(path, "--defined-only")
    assert not missing, f"not exported: {missing}"
    released = set((Path(manual).parent.parent / "client/librados/released.txt").read_text().split())
    differing = released ^ symbols(path, "--defined-only")
    assert not differing, f"released.txt lists every symbol, and none may go: {differing}"

    # Given only zeros and null pointers, none may crash, and only the unsupported may say that they are.
    library, zeros = ctypes.CDLL(path), [ctypes.c_size_t(0)] * 12
    results = {name: library[name](*zeros) for name in returns}
    numeric = {name for name, kind in returns.items() if kind in ("int", "uint32_t")}
    refused = {name for name in numeric if results[name] == -errno.EOPNOTSUPP}
    section = Path(manual).read_text().split("## Not supported")[1].split("\n## ")[0]
    listed = set(re.findall(r"`(rados_\w+)`", section))
    assert refused == listed, f"the manual and the library disagree about {refused ^ listed}"


main(*sys.argv[1:])

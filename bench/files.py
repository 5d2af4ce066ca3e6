"""The file system through a FUSE mount, beside `spirula rados bench` on the same cluster."""

import os
import random
import subprocess
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from clusters import MIB, Spirula, spirula, wait_for

FEW = 2000
SAMPLE = 500


@contextmanager
def mounted(cluster: Spirula) -> Iterator[Path]:
    """A new mount, so the kernel remembers nothing."""
    root = cluster.folder.parent / "mount"
    root.mkdir(exist_ok=True)
    server = subprocess.Popen([*cluster.command, "fs", "mount", "bench", str(root)])
    try:
        wait_for(lambda: root.is_mount() or server.poll() is not None, "the mount")
        if server.returncode is not None:
            raise subprocess.CalledProcessError(server.returncode, server.args)
        yield root
    finally:
        server.terminate()
        server.wait()


def write_stream(path: Path, seconds: float) -> float:
    block, start = os.urandom(MIB), time.monotonic()
    with path.open("wb", buffering=0) as file:
        while time.monotonic() - start < seconds:
            file.write(block)
        os.fsync(file.fileno())
        return file.tell() / MIB / (time.monotonic() - start)


def read_stream(path: Path) -> float:
    block, start = bytearray(MIB), time.monotonic()
    with path.open("rb", buffering=0) as file:
        while file.readinto(block):
            pass
        return file.tell() / MIB / (time.monotonic() - start)


def streams(cluster: Spirula, seconds: int, rounds: int) -> None:
    def rados(*words: object) -> float:
        return float(cluster.query("rados", "-p", "data", "bench", *words)["bandwidth"])

    writes, reads = [], []
    for _ in range(rounds):
        objects = rados(seconds, "write", "--no-cleanup"), rados(60, "seq")
        cluster.admin("rados", "-p", "data", "cleanup")
        with mounted(cluster) as root:
            writes.append((write_stream(root / "stream", seconds), objects[0]))
        with mounted(cluster) as root:
            reads.append((read_stream(root / "stream"), objects[1]))
            (root / "stream").unlink()
    for name, pairs in (("write", writes), ("read", reads)):
        ours, theirs = (median(side) for side in zip(*pairs))
        each = ", ".join(f"{a:.0f}/{b:.0f}" for a, b in pairs)
        print(
            f"sequential {name:5} {ours:6.0f} MiB/s, rados bench {theirs:.0f}: {ours / theirs:.0%}  ({each})"
        )


def small_files(cluster: Spirula, seconds: int) -> None:
    with mounted(cluster) as root:
        folder, data, count = root / "small", os.urandom(4096), 0
        folder.mkdir()
        start = time.monotonic()
        while time.monotonic() - start < seconds:
            file = os.open(f"{folder}/{count}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
            os.write(file, data)
            os.close(file)
            count += 1
        created = time.monotonic()
        for number in range(count):
            os.unlink(f"{folder}/{number}")
        removed = time.monotonic()
    print(
        f"files of 4 KiB   {count / (created - start):6.0f} created/s, {count / (removed - created):.0f} removed/s"
    )


def lookups(cluster: Spirula, many: int) -> None:
    sizes = {"few": FEW, "many": many}
    for folder, size in sizes.items():
        cluster.admin("fs", "fill", "bench", folder, "--files", size)
    names = [(folder, name) for folder, size in sizes.items() for name in random.sample(range(size), SAMPLE)]
    random.shuffle(names)
    # The first pass gives the sampled files their objects, and the second is measured.
    for _ in range(2):
        times: dict[str, list[float]] = {folder: [] for folder in sizes}
        with mounted(cluster) as root:
            for folder, name in names:
                start = time.perf_counter()
                os.stat(f"{root}/{folder}/{name}")
                times[folder].append(time.perf_counter() - start)
    for folder, size in sizes.items():
        print(f"lookup among {size:7} entries {median(times[folder]) * 1000:6.3f} ms")


def files(args: Namespace) -> None:
    """a mounted file system: streams in calls of 1 MiB, small files from one process, and lookups"""
    seconds = round(args.seconds)
    with spirula() as cluster:
        cluster.admin("fs", "new", "bench", "data")
        small_files(cluster, seconds)
        lookups(cluster, max(FEW, args.entries))
        streams(cluster, seconds, args.rounds)

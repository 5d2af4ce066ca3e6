"""Scratch clusters of Spirula and of Ceph on loopback, and the load generator that runs against both."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
SCRIPT = HERE.parent / "scripts" / "cluster"
TIMEOUT = 1800
MIB = 1 << 20


def run(*command: object) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT).stdout


def wait_for(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.25)


def has_ceph() -> bool:
    return all(shutil.which(program) for program in ("ceph", "ceph-mon", "ceph-mgr", "ceph-osd", "rbd"))


@dataclass(frozen=True)
class DataSet:
    """Objects of 4 MiB, and objects with an omap of so many keys."""

    objects: int = 256
    indexes: int = 64
    keys: int = 1000


@dataclass(frozen=True)
class Figures:
    ops: int
    ops_per_s: float
    p99_ms: float
    max_ms: float
    by_second: list[int]


class Load:
    """A running load generator."""

    def __init__(self, command: list[object]) -> None:
        self.process = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True)

    def is_running(self) -> bool:
        return self.process.poll() is None

    def wait(self) -> Figures:
        try:
            output, _ = self.process.communicate(timeout=TIMEOUT)
        finally:
            self.process.kill()
        if self.process.returncode:
            raise subprocess.CalledProcessError(self.process.returncode, self.process.args)
        return Figures(**json.loads(output))

    def stop(self) -> Figures:
        self.process.terminate()
        return self.wait()


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.data_set = DataSet()
        # Put before a command, this makes it a client of the cluster.
        self.client: list[object] = []
        self.generator = folder.parent / "load"
        run("cc", "-O2", "-o", self.generator, HERE / "load.c", "-lrados", "-lpthread")

    def start_load(self, workload: str, depth: int, seconds: float, pool: str = "data") -> Load:
        sizes = [self.data_set.objects, self.data_set.indexes, self.data_set.keys]
        return Load([*self.client, self.generator, pool, workload, depth, seconds, *sizes])

    def load(self, workload: str, depth: int = 16, seconds: float = 0, pool: str = "data") -> Figures:
        return self.start_load(workload, depth, seconds, pool).wait()

    def pids(self, names: str = "osd.*") -> list[int]:
        return [int(file.read_text()) for file in sorted(self.folder.glob(f"run/{names}.pid"))]

    def osd_mib(self, field: str) -> list[float]:
        """`VmHWM` is the peak, and `VmRSS` the present."""
        statuses = [Path(f"/proc/{pid}/status").read_text() for pid in self.pids()]
        return [int(status.split(f"{field}:")[1].split()[0]) / 1024 for status in statuses]


class Spirula(Cluster):
    def up(self, *flags: object) -> None:
        self.launcher("up", *flags)
        self.command = ["bash", "-c", f'{self.launcher("env")}\nexec spirula "$@"', "-"]
        self.client = [*self.command, "with-librados"]

    def launcher(self, *words: object) -> str:
        return run(SCRIPT, *words, "--dir", self.folder)

    def admin(self, *words: object) -> str:
        return run(*self.command, *words)

    def query(self, *words: object) -> Any:
        return json.loads(self.admin("-f", "json", *words))

    def pg_states(self) -> set[str]:
        return {state["state_name"] for state in self.query("status")["pgmap"]["pgs_by_state"]}

    def wait_until_clean(self) -> None:
        wait_for(lambda: self.pg_states() == {"active+clean"}, "every PG to be clean")

    def signal(self, names: str, number: signal.Signals) -> None:
        for pid in self.pids(names):
            os.kill(pid, number)

    def bytes_written(self) -> int:
        """What the OSDs have sent to the disk since they started."""
        accounts = [Path(f"/proc/{pid}/io").read_text() for pid in self.pids()]
        return sum(int(account.split("write_bytes:")[1].split()[0]) for account in accounts)

    def disk_bytes(self) -> int:
        """With the write-ahead logs. A file can go while it is being counted, so du may complain."""
        folders = [str(folder) for folder in self.folder.glob("osd.*")]
        listing = subprocess.run(
            ["du", "-scB1", *folders], capture_output=True, text=True, check=False
        ).stdout
        return int(listing.splitlines()[-1].split()[0])


@contextmanager
def spirula(*flags: object) -> Iterator[Spirula]:
    with tempfile.TemporaryDirectory() as scratch:
        cluster = Spirula(Path(scratch, "cluster"))
        try:
            cluster.up(*flags)
            yield cluster
        finally:
            cluster.launcher("destroy", "--yes-i-really-mean-it")
    os.sync()


@contextmanager
def ceph() -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as scratch:
        cluster = Cluster(Path(scratch, "cluster"))
        cluster.client = ["env", f"CEPH_CONF={cluster.folder}/ceph.conf"]
        try:
            run(HERE / "ceph-cluster", "up", cluster.folder)
            yield cluster
        finally:
            run(HERE / "ceph-cluster", "down", cluster.folder)
    os.sync()

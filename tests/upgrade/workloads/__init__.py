"""The kinds of I/O. Each keeps a model of what the cluster has acknowledged, and compares its reads with that."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from random import Random
from typing import Any

MIB = 1 << 20
# Objects, keys and files have numbers. Those below FIXED are written only by `create`, so their records stay as
# the old programs stored them. Those from CREATED on first appear under load.
FIXED, CREATED, NAMES = 6, 16, 32


class Workload(ABC):
    """`programs` is the folder of the release whose clients it uses, and `address` is where its server is."""

    # All that the workload knows of its data. It passes from one client process to the next.
    model: Any

    def __init__(self, programs: Path, address: str) -> None:
        self.programs, self.address = programs, address
        self.changes = 0
        self.random = Random(1)

    @abstractmethod
    def create(self) -> None:
        """Stores the first data in an empty cluster."""

    @abstractmethod
    def change(self) -> None:
        """Makes one random change, and checks some data."""

    @abstractmethod
    def snapshot(self, name: str) -> None:
        """Keeps the present data in a way that later changes must not touch."""

    @abstractmethod
    def verify(self) -> None:
        """Checks all data, snapshots included, and that nothing else exists."""

    def noise(self) -> bytes:
        """From one byte to several stripes."""
        return self.random.randbytes(self.random.randint(1, self.random.choice([100, 20_000, 200_000])))

    def name_to_change(self) -> str:
        return str(self.random.randrange(FIXED, NAMES))


def overwritten(old: bytes, offset: int, new: bytes) -> bytes:
    return old[:offset].ljust(offset, b"\0") + new + old[offset + len(new) :]


def resized(old: bytes, size: int) -> bytes:
    return old[:size].ljust(size, b"\0")


def check_bytes(what: str, found: bytes, wanted: bytes) -> None:
    if found != wanted:
        at = len(os.path.commonprefix([found, wanted]))
        raise AssertionError(f"{what} is wrong from byte {at}; it has {len(found)} bytes of {len(wanted)}")


def check_names(what: str, found: list[Any], wanted: Any) -> None:
    assert sorted(found) == sorted(wanted), f"{what} lists {sorted(found)}, not {sorted(wanted)}"

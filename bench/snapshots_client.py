"""The librados calls of the `snapshots` and `recovery` parts. Each command prints one JSON value."""

import json
import os
import random
import select
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import rados

BLOCK = 4096
OBJECT = 4 << 20


def timed(call: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    call(*arguments)
    return (time.perf_counter() - began) * 1000


def overwrite(pool: Any, name: str) -> None:
    pool.write(name, os.urandom(BLOCK), random.randrange(OBJECT // BLOCK) * BLOCK)


def set_keys(pool: Any, name: str, numbers: range) -> None:
    with rados.WriteOpCtx() as op:
        pool.set_omap(op, tuple(f"{number:016x}" for number in numbers), (bytes(100),) * len(numbers))
        pool.operate_write_op(op, name)


def set_key(pool: Any, name: str) -> None:
    number = random.randrange(1 << 20)
    set_keys(pool, name, range(number, number + 1))


WRITES = {"data": overwrite, "omap": set_key}


def make(pool: Any, kind: str, name: str, keys: str = "0") -> None:
    if kind == "data":
        pool.write_full(name, os.urandom(OBJECT))
    for first in range(0, int(keys), 10_000):
        set_keys(pool, name, range(first, min(first + 10_000, int(keys))))


def write(pool: Any, kind: str, name: str) -> None:
    WRITES[kind](pool, name)


def snapshots(pool: Any, kind: str, count: str, *names: str) -> list[float]:
    """The median milliseconds of the first write after each snapshot, and of the next."""
    first, second = [], []
    for _ in range(int(count)):
        pool.create_snap(f"s{random.getrandbits(64):x}")
        for name in names:
            # The OSDs take in the snapshot's map meanwhile, which is not what is measured.
            pool.stat(name)
            time.sleep(0.01)
            first.append(timed(WRITES[kind], pool, name))
            time.sleep(0.01)
            second.append(timed(WRITES[kind], pool, name))
    return [median(first), median(second)]


def read(pool: Any, name: str) -> float:
    return median(timed(pool.read, name, BLOCK, at * BLOCK) for at in random.choices(range(1024), k=2000))


def keep_writing(pool: Any, kind: str, name: str) -> float:
    """Writes twenty times a second until standard input ends, and returns the milliseconds of the slowest."""
    slowest = 0.0
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        slowest = max(slowest, timed(WRITES[kind], pool, name))
    return slowest


def main() -> None:
    commands: list[Callable[..., object]] = [make, write, snapshots, read, keep_writing]
    command = next(command for command in commands if command.__name__ == sys.argv[1])
    with rados.Rados(conffile="") as cluster, cluster.open_ioctx("data") as pool:
        print(json.dumps(command(pool, *sys.argv[2:])))


if __name__ == "__main__":
    main()

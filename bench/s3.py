"""The S3 gateway: small requests beside Ceph's radosgw, large transfers beside `rados bench`, and listings."""

import itertools
import random
import shutil
import socket
import subprocess
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from clusters import MIB, TIMEOUT, Spirula, ceph, has_ceph, run, spirula, wait_for
from s3_client import ACCESS_KEY, BLOCK, SECRET_KEY, Connection, flood, head
from speed import Round, report

DEPTH = 16
SMALL = BLOCK[:4096]
KEYS = f"--access-key={ACCESS_KEY}", f"--secret-key={SECRET_KEY}"


@contextmanager
def gateway(*command: object) -> Iterator[tuple[int, int]]:
    """Gives the port and the pid of a server. ADDRESS in its command stands for where it listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = subprocess.Popen([str(word).replace("ADDRESS", f"127.0.0.1:{port}") for word in command])

    def listens() -> bool:
        if server.poll() is not None:
            raise RuntimeError("the gateway has exited")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens, "the gateway")
        yield port, server.pid
    finally:
        server.kill()
        server.wait()


def small(port: int, seconds: float) -> Round:
    """Puts of new keys, and gets of those in random order."""
    Connection(port).ask(head("PUT", "/small"))
    heads = [head("PUT", f"/small/{n}", length=len(SMALL)) for n in range(int(seconds * 10_000))]
    began = time.monotonic()
    count = flood(port, heads, SMALL, b"", DEPTH, seconds)
    rates = {"4 KiB puts a second": count / (time.monotonic() - began)}
    heads = [head("GET", f"/small/{n}") for n in random.sample(range(count), count)]
    began = time.monotonic()
    count = flood(port, itertools.cycle(heads), b"", SMALL, DEPTH, seconds)
    return rates | {"4 KiB gets a second": count / (time.monotonic() - began)}


def small_on_ceph(seconds: float) -> Round:
    with ceph() as peer:
        data = "default.rgw.buckets.data"
        run(*peer.client, "ceph", "osd", "pool", "create", data, 32, 32, "erasure", "k4m2")
        run(*peer.client, "radosgw-admin", "user", "create", "--uid=bench", "--display-name=bench", *KEYS)
        flags = ["-f", "--rgw-frontends=beast endpoint=ADDRESS tcp_nodelay=1", "--debug-rgw=0/0"]
        # By default it insists on encryption, which a cluster without keys cannot offer.
        flags += ["--ms-mon-client-mode=crc", "--auth-client-required=none"]
        with gateway(*peer.client, "LD_PRELOAD=libtcmalloc_minimal.so.4", "radosgw", *flags) as (port, _):
            # This makes the pools that it creates on first use.
            connection = Connection(port)
            connection.ask(head("PUT", "/warm"))
            connection.put("/warm/k", 1)
            return small(port, seconds)


def in_parallel(port: int, seconds: float) -> tuple[float, float]:
    """MiB/s of puts and then of gets, with as many pieces of 4 MiB in flight as `rados bench` has."""
    streams, blocks = DEPTH // 4, 16

    def put(stream: int) -> list[str]:
        connection, paths = Connection(port), list[str]()
        while time.monotonic() < began + seconds or not paths:
            paths.append(f"/large/{stream}-{len(paths)}")
            connection.put(paths[-1], blocks)
        return paths

    def get(paths: list[str]) -> None:
        connection = Connection(port)
        for path in paths:
            connection.get(path, blocks)

    with ThreadPoolExecutor(streams) as threads:
        began = time.monotonic()
        written = list(threads.map(put, range(streams)))
        middle = time.monotonic()
        list(threads.map(get, written))
    mib = sum(map(len, written)) * blocks * len(BLOCK) / MIB
    return mib / (middle - began), mib / (time.monotonic() - middle)


def large(cluster: Spirula, port: int, pid: int, args: Namespace) -> None:
    bench = "rados", "-p", "data", "bench", round(args.seconds)
    raw = [cluster.query(*bench, *mode)["bandwidth"] for mode in (["write", "--no-cleanup"], ["seq"])]
    Connection(port).ask(head("PUT", "/large"))
    for name, rate, limit in zip(("puts", "gets"), in_parallel(port, args.seconds), raw, strict=True):
        print(
            f"4 streams of 64 MiB {name}: {rate:.0f} MiB/s, {rate / limit:.0%} of rados bench's {limit:.0f}"
        )
    connection, blocks = Connection(port), args.s3_mib * MIB // len(BLOCK)
    for transfer, limit in zip((connection.put, connection.get), raw, strict=True):
        began = time.monotonic()
        transfer("/large/one", blocks)
        rate = blocks * len(BLOCK) / MIB / (time.monotonic() - began)
        print(f"one {transfer.__name__} of {args.s3_mib} MiB: {rate:.0f} MiB/s, {rate / limit:.0%}")
    peak = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    print(f"peak memory of the gateway: {peak:.0f} MiB", flush=True)


def listings(port: int, most: int) -> None:
    sizes = [most // 100, most]
    for size in sizes:
        Connection(port).ask(head("PUT", f"/keys{size}"))
        began = time.monotonic()
        flood(port, (head("PUT", f"/keys{size}/{n:09}") for n in range(size)), b"", b"", 256, TIMEOUT)
        print(f"{size} empty keys put in {time.monotonic() - began:.0f} s", flush=True)
    connection, page, times = (
        Connection(port),
        min(1000, sizes[0] // 2),
        {size: list[float]() for size in sizes},
    )
    for size in sizes * 50:
        query = f"list-type=2&max-keys={page}&start-after={random.randrange(size - page):09}"
        request, began = head("GET", f"/keys{size}", query), time.monotonic()
        if connection.ask(request).count(b"<Key>") != page:
            raise RuntimeError("a page of a listing is short")
        times[size].append(time.monotonic() - began)
    for size in sizes:
        print(f"a page of {page} among {size} keys: {median(times[size]) * 1000:.1f} ms", flush=True)


def s3(args: Namespace) -> None:
    """one round of the gateway: 4 KiB requests beside radosgw, large transfers, and listings"""
    theirs = (
        [small_on_ceph(args.seconds)] if has_ceph() and shutil.which("radosgw") and not args.alone else []
    )
    with spirula() as cluster:
        cluster.admin("s3", "user", "create", "bench", *KEYS)
        with gateway(*cluster.command, "s3", "serve", "data", "--listen", "ADDRESS") as (port, pid):
            report([small(port, args.seconds)], theirs)
            large(cluster, port, pid, args)
            listings(port, args.s3_keys)

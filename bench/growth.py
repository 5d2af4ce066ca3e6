"""How speed, memory and disk use hold up over time and with more data."""

import signal
import time
from argparse import Namespace
from statistics import mean

from clusters import MIB, DataSet, Spirula, spirula

OBJECT = 4 * MIB


def sustained(args: Namespace) -> None:
    """five minutes of 4 KiB overwrites, and five of 4 MiB writes, over 1 GiB"""
    for workload in ("overwrite-4k", "write-4m"):
        with spirula() as cluster:
            cluster.load("fill")
            load, memory, disk = cluster.start_load(workload, 16, args.long_seconds), [], []
            while load.is_running():
                memory.append(mean(cluster.osd_mib("VmRSS")))
                disk.append(cluster.disk_bytes() / (cluster.data_set.objects * OBJECT))
                time.sleep(2)
            figures = load.wait()
        print(f"{workload}: slowest op {figures.max_ms:.0f} ms; in each fifth of the run:")
        print(
            "  op/s          ", *(f"{mean(part):7.0f}" for part in fifths([*map(float, figures.by_second)]))
        )
        print("  MiB of an OSD ", *(f"{mean(part):7.0f}" for part in fifths(memory)))
        print("  most raw bytes", *(f"{max(part):7.2f}" for part in fifths(disk)))


def filling(args: Namespace) -> None:
    """4 MiB writes of new objects, until there are so many files that they are merged"""
    with spirula() as cluster:
        cluster.data_set = DataSet(objects=args.fill_gib * 256)
        figures = cluster.load("fill")
        files = sum(1 for _ in cluster.folder.glob("osd.0/**/*.sst"))
    print(f"slowest op {figures.max_ms:.0f} ms; osd.0 ends with {files} files; in each fifth of the run:")
    print("  op/s", *(f"{mean(part):7.0f}" for part in fifths([*map(float, figures.by_second)])))


def fifths(samples: list[float]) -> list[list[float]]:
    return [samples[len(samples) * part // 5 : len(samples) * (part + 1) // 5] for part in range(5)]


def create(cluster: Spirula, count: int) -> int:
    """Makes at least so many objects of 4 KiB, and returns how many."""
    made = 0
    while made < count:
        made += cluster.load("create-4k", 128, 5).ops
    return made


def scale(args: Namespace) -> None:
    """rates with 1 GiB, 100,000 objects and 100,000 keys in one object, and with ten times that"""
    rates: dict[str, list[float]] = {}
    for times in (1, 10):
        with spirula() as cluster:
            cluster.data_set = DataSet(objects=256 * times, indexes=1, keys=100_000 * times)
            cluster.load("fill")
            create(cluster, 100_000 * times)
            for workload in ("read-4m", "read-4k", "overwrite-4k", "create-4k", "omap-list", "omap-set"):
                rates.setdefault(workload, []).append(cluster.load(workload, seconds=args.seconds).ops_per_s)
            peak = max(cluster.osd_mib("VmHWM"))
            cluster.signal("osd.0", signal.SIGKILL)
            began = time.monotonic()
            cluster.launcher("up")
            print(
                f"{times}x: peak {peak:.0f} MiB in an OSD; clean {time.monotonic() - began:.1f} s after SIGKILL of one"
            )
    for workload, (small, large) in rates.items():
        print(f"{workload:14} {small:8.0f} op/s, then {large:8.0f} ({large / small:.0%})")


def space(_: Namespace) -> None:
    """raw bytes for each stored byte after compaction, without the write-ahead logs, which have a fixed size"""

    def raw(cluster: Spirula) -> int:
        cluster.admin("tell", "osd.*", "compact")
        files = [*cluster.folder.glob("osd.*/db/*"), *cluster.folder.glob("osd.*/extents/*")]
        return sum(file.stat().st_blocks * 512 for file in files)

    with spirula() as cluster:
        stored = cluster.load("fill").ops * OBJECT
        print(f"4 MiB objects: {raw(cluster) / stored:.2f}")
    with spirula() as cluster:
        stored = create(cluster, 50_000) * 4096
        print(f"4 KiB objects: {raw(cluster) / stored:.2f}")


def flood(args: Namespace) -> None:
    """an OSD's memory, and a modest client's service, while 1, 8 and 256 clients flood it with 4 MiB writes"""
    with spirula() as cluster:
        cluster.load("fill")
        for clients in (1, 8, 256):
            floods = [cluster.start_load("write-4m", 256 // clients, args.seconds) for _ in range(clients)]
            modest = cluster.load("read-4k", 1, args.seconds)
            for load in floods:
                load.wait()
            print(
                f"{clients} flooding: peak {max(cluster.osd_mib('VmHWM')):.0f} MiB in an OSD; "
                f"4 KiB reads at depth 1 take {1000 / modest.ops_per_s:.0f} ms, and at most {modest.max_ms:.0f}"
            )

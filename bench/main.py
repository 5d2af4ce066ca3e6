"""Runs benchmarks on scratch clusters of six OSDs with a 4+2 pool and default settings."""

import argparse
import sys

import fairness
import faults
import files
import growth
import s3
import snapshots
import speed

PARTS = {
    part.__name__: part
    for part in (
        speed.objects,
        speed.block,
        speed.rados,
        speed.workers,
        speed.tls,
        s3.s3,
        files.files,
        faults.startup,
        faults.stalls,
        faults.backfill,
        faults.degraded,
        faults.idle,
        snapshots.snapshots,
        snapshots.recovery,
        snapshots.appends,
        growth.sustained,
        growth.filling,
        growth.scale,
        growth.space,
        growth.flood,
        fairness.fairness,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog="\n".join(f"{name:10} {part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--seconds", type=float, default=10, help="of each measurement")
    parser.add_argument("--long-seconds", type=float, default=300, help="of each sustained run")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--fill-gib", type=int, default=20, help="that `filling` writes")
    parser.add_argument("--entries", type=int, default=200_000, help="of the large directory")
    parser.add_argument("--s3-mib", type=int, default=5120, help="of the large S3 object")
    parser.add_argument("--s3-keys", type=int, default=500_000, help="of the large bucket")
    parser.add_argument("--alone", action="store_true", help="leave Ceph out, even where it is installed")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in PARTS]:
        parser.error(f"no part is named {unknown[0]}; choose from {', '.join(PARTS)}")
    if args.seconds < 1 or args.long_seconds < 20 or args.rounds < 1:
        parser.error("it takes at least one round, 1 second, and 20 long seconds")
    for name in args.parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name](args)
        sys.stdout.flush()


if __name__ == "__main__":
    main()

"""The steps of the upgrade, in the order of docs/upgrading.md: python3 -m upgrade OLD_PROGRAMS NEW_PROGRAMS"""

import os
import re
import signal
import sys
import time
from pathlib import Path

from .cluster import MANAGERS, MONITORS, OSDS, Cluster, refusal, run, spirula
from .load import Load, create_pools_and_file_system

RAISE_GATE = ["osd", "require-osd-release", "latest", "--yes-i-really-mean-it"]
UPGRADE_WAITS = "OSD_UPGRADE_FINISHED"
DAMAGE_CHECKS = {"OSD_SCRUB_ERRORS", "PG_DAMAGED", "OSD_TOO_MANY_REPAIRS", "OBJECT_UNFOUND"}
BEGAN = time.monotonic()


def step(what: str) -> None:
    print(f"[{time.monotonic() - BEGAN:4.0f} s] {what}", flush=True)


class Upgrade:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.old, self.new = cluster, cluster.old, cluster.new
        step(f"Making a cluster in {cluster.dir} with the programs in {self.old}")
        cluster.create()
        create_pools_and_file_system(self.old)
        self.load = Load(cluster, self.old)
        self.load.ask("snapshot")
        self.load.ask("advance")

    def run(self) -> None:
        old_formats = self.cluster.store_formats()
        for daemon in MONITORS:
            self.replace(daemon, self.new)
        # Health must not depend on how full this machine's disk is. Release 1 does not have these options.
        for option in ("mon_data_avail_warn", "mon_data_avail_crit"):
            spirula(self.new, "config", "set", "mon", option, "0")
        has_gate = self.required_release() < self.latest_release()
        if not has_gate:
            step("SKIPPED the checks of the gate, since the old programs are of the latest release too")
        for daemon in MANAGERS + OSDS:
            if has_gate:
                self.see_gate_refused(daemon)
            self.replace(daemon, self.new)
            if daemon == OSDS[len(OSDS) // 2 - 1]:
                self.work_with_both_releases()
        if has_gate:
            step("Health says that the upgrade waits")
            self.cluster.wait_until(
                f"health shows {UPGRADE_WAITS}", lambda: UPGRADE_WAITS in self.cluster.health()
            )
        self.go_back_and_forward(has_gate)
        assert self.cluster.store_formats() == old_formats, "a store changed its format before the gate"
        if has_gate:
            self.raise_gate()
        self.work_with_both_formats(has_gate)
        self.kill_everything()
        self.check_everything()

    def required_release(self) -> int:
        return int(self.cluster.query("osd", "dump")["require_osd_release"].removeprefix("spirula-"))

    def latest_release(self) -> int:
        """The release of the monitors, once all run the new programs."""
        self.cluster.wait_until("the monitors agree", lambda: len(self.cluster.query("versions")["mon"]) == 1)
        (version,) = self.cluster.query("versions")["mon"]
        return int(re.findall(r"\d+", version)[-1])

    def replace(self, daemon: str, programs: Path) -> None:
        """The clients write while the daemon is away, so that it has to catch up, and again once it is back."""
        step(f"Restarting {daemon} on the {'old' if programs == self.old else 'new'} programs")
        self.stop_under_load(daemon)
        self.cluster.start(daemon, programs)
        self.load.ask("advance")
        self.cluster.wait_until_clean()

    def stop_under_load(self, daemon: str) -> None:
        if daemon.startswith("osd."):
            ask = ["osd", "ok-to-stop", daemon]
            self.cluster.wait_until(f"{daemon} may stop", lambda: run(self.new, *ask).returncode == 0)
        self.cluster.stop(daemon)
        self.load.ask("advance")

    def see_gate_refused(self, old_daemon: str) -> None:
        required, message = self.required_release(), refusal(self.new, *RAISE_GATE)
        # An old monitor that leads refuses the command because it does not know it.
        leader = self.cluster.query("quorum_status")["quorum_leader_name"]
        assert old_daemon in message or old_daemon == f"mon.{leader}", f"{old_daemon} is not named: {message}"
        assert self.required_release() == required, "the refused command raised the gate"

    def work_with_both_releases(self) -> None:
        step("Backfilling between old and new OSDs")
        self.load.ask("snapshot")
        backfills = self.cluster.counter("backfilled")
        spirula(self.new, "osd", "reweight", OSDS[0], "0.5")
        self.wait_for_backfill(backfills)
        self.deep_scrub()
        self.load.ask("verify")

    def go_back_and_forward(self, has_gate: bool) -> None:
        for daemon in (OSDS[0], MONITORS[0]):
            self.replace(daemon, self.old)
            if has_gate:
                self.see_gate_refused(daemon)
            if daemon in OSDS:
                self.load.ask("verify")
            self.replace(daemon, self.new)
        self.load.ask("snapshot")

    def raise_gate(self) -> None:
        step("Raising the gate")
        latest = self.latest_release()
        spirula(self.new, *RAISE_GATE)
        assert self.required_release() == latest
        self.cluster.wait_until(
            f"health drops {UPGRADE_WAITS}", lambda: UPGRADE_WAITS not in self.cluster.health()
        )
        self.load.ask("advance")

    def work_with_both_formats(self, has_gate: bool) -> None:
        step(f"Recovering {OSDS[1]}, whose store has records from before and after the gate")
        self.load.ask("snapshot")
        self.stop_under_load(OSDS[1])
        self.cluster.wait_until("health shows degraded PGs", lambda: "PG_DEGRADED" in self.cluster.health())
        if has_gate:
            message = refusal(self.old, "cluster", "start", OSDS[1])
            assert "format" in message or "release" in message, message
            step(f"The old OSD is refused: {message.split('. ')[0]}")
        self.cluster.start(OSDS[1], self.new)
        self.cluster.wait_until_clean()

        step("Backfilling")
        backfills = self.cluster.counter("backfilled")
        spirula(self.new, "osd", "reweight", OSDS[0], "1")
        self.wait_for_backfill(backfills)
        self.deep_scrub()

    def wait_for_backfill(self, before: int) -> None:
        self.cluster.wait_until("a backfill ends", lambda: self.cluster.counter("backfilled") > before)
        self.cluster.wait_until_clean()

    def deep_scrub(self) -> None:
        def stamps() -> dict[str, str]:
            return {pgid: pg["last_deep_scrub_stamp"] for pgid, pg in self.cluster.pgs().items()}

        step("Scrubbing deeply")
        before = stamps()
        assert before, "the cluster lists no PG"
        spirula(self.new, "osd", "deep-scrub", "all")
        self.cluster.wait_until(
            "every PG is scrubbed", lambda: all(now > before[pg] for pg, now in stamps().items())
        )
        errors = [pgid for pgid, pg in self.cluster.pgs().items() if pg["stat_sum"]["num_scrub_errors"]]
        damage = self.cluster.health() & DAMAGE_CHECKS
        assert not errors and not damage, f"the scrub found damage: {errors} {damage}"
        self.cluster.check_logs()

    def kill_everything(self) -> None:
        step("Killing every daemon with requests in flight")
        self.cluster.kill_all()
        self.cluster.start_all()
        self.load.ask("advance")
        step("Killing the clients, the servers and every daemon")
        self.load.kill()
        self.cluster.kill_all()
        self.cluster.start_all()

    def check_everything(self) -> None:
        # The old clients come twice, so that they also read what the new ones wrote.
        for programs in (self.old, self.new, self.old):
            step(
                f"Checking all data, and writing more, with the {'old' if programs == self.old else 'new'} clients"
            )
            self.load = Load(self.cluster, programs)
            self.load.ask("advance")
            changes = self.load.stop()
        step("Checking the file system")
        report = self.cluster.query("fs", "check", "home", "--recover")
        assert report["clean"], report
        self.cluster.wait_until_clean()
        self.deep_scrub()
        self.cluster.wait_until("health is OK", lambda: not self.cluster.health())
        step("Passed. Changes made: " + ", ".join(f"{count} to {name}" for name, count in changes.items()))


def main(old: str, new: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    cluster = Cluster(Path(old), Path(new))
    try:
        Upgrade(cluster).run()
    except Exception:
        cluster.show_logs()
        raise
    finally:
        cluster.destroy()
        if os.environ.get("SPIRULA_TEST_KEEP"):
            print(f"The cluster's folder stays: {cluster.dir}")


main(*sys.argv[1:])

//! Reports of OSDs that are alive die out, and those of dead ones still count.

use spirula_mon_state::Request;
use spirula_ops::mon::OsdReport;
use uuid::Uuid;

use crate::{Cluster, boot_of};

impl Cluster {
    /// Has three OSDs, on other hosts if there are any, send or cancel a failure report on each target that is up, all
    /// in one round.
    fn report_all(&mut self, targets: impl IntoIterator<Item = u32>, is_silent: bool) {
        for id in targets.into_iter().filter(|id| self.osd(*id).up).collect::<Vec<_>>() {
            let is_alone = self.mon.map().osds.values().all(|it| it.host == self.osd(id).host);
            let others =
                self.mon.map().osds.iter().filter(|(other, it)| {
                    it.up && other.0 != id && (is_alone || it.host != self.osd(id).host)
                });
            let (target, reporters) = (self.run_of(id), Vec::from_iter(others.map(|(id, _)| id.0).take(3)));
            for from in reporters {
                let report = match is_silent {
                    true => OsdReport::Failure { target, refused: false },
                    false => OsdReport::CancelFailure { target },
                };
                self.submit(Request::Osd { from: self.run_of(from), report });
            }
        }
        self.mon.run(self.now);
    }

    /// Simulates OSDs that leave heartbeats unanswered for 12 s past the grace, answer, and start over. Those that are
    /// marked down boot again. Returns how often that happened.
    fn overload(&mut self, osds: u32, hosts: u32, seconds: u32) -> usize {
        let mut markings = 0;
        for second in 0..seconds {
            let before = Vec::from_iter((0..osds).filter(|id| self.osd(*id).up));
            self.report_all(0..osds, second % 13 < 12);
            self.pass(1);
            markings += before.iter().filter(|id| self.osd(**id).down_at > self.run_of(**id).up_from).count();
            for id in (0..osds).filter(|id| !self.osd(*id).up).collect::<Vec<_>>() {
                self.submit(Request::Boot { id: Uuid::new_v4(), boot: boot_of(id, id % hosts) });
            }
            self.mon.run(self.now);
        }
        markings
    }

    fn seconds_to_find_dead(&mut self, id: u32) -> f64 {
        self.silent.insert(id);
        let find = |cluster: &mut Self| {
            cluster.pass(5);
            cluster.report_all([id], true);
            while cluster.osd(id).up {
                cluster.pass(1);
                cluster.report_all([id], true);
            }
        };
        self.timed(find).1
    }
}

#[test]
fn a_storm_of_false_reports_dies_out_however_the_osds_are_spread() {
    for hosts in [1, 2, 3, 12] {
        let mut cluster = Cluster::new(12, hosts);
        let early = cluster.overload(12, hosts, 65);
        assert!((1..=24).contains(&early), "{early} markings on {hosts} hosts");
        assert_eq!(cluster.overload(12, hosts, 130), 0, "on {hosts} hosts");
    }
}

#[test]
fn a_dead_osd_is_found_during_a_storm_and_as_fast_as_ever_after_it() {
    let mut cluster = Cluster::new(12, 12);
    cluster.overload(12, 12, 39);
    let spared = (0..12).rfind(|id| cluster.osd(*id).down_at.0 == 0).unwrap();
    assert!(cluster.seconds_to_find_dead(spared) <= 21.0);
    cluster.report(1, OsdReport::Failure { target: cluster.run_of(0), refused: true });
    assert!(!cluster.osd(0).up, "a closed port is never doubted");
    cluster.pass(60);
    assert_eq!(cluster.seconds_to_find_dead(1), 5.0);
}

#[test]
fn hosts_that_really_die_together_are_no_false_alarm() {
    let mut cluster = Cluster::new(12, 12);
    cluster.pass(1);
    cluster.silent.extend(6..12);
    cluster.pass(5);
    cluster.report_all(6..12, true);
    assert!((6..12).all(|id| !cluster.osd(id).up));
}

#[test]
fn one_host_with_a_bad_network_is_not_spared_and_delays_no_other_report() {
    let mut cluster = Cluster::new(12, 4);
    for _ in 0..2 {
        for id in [3, 7, 11] {
            for target in 0..3 {
                cluster.report_failure(id, target);
                cluster.report(id, OsdReport::CancelFailure { target: cluster.run_of(target) });
            }
            cluster.report_all([id], true);
            assert!(!cluster.osd(id).up);
            cluster.boot(boot_of(id, 3)).unwrap();
        }
    }
    assert_eq!(cluster.seconds_to_find_dead(0), 5.0);
}

#[test]
fn many_osds_that_miss_beacons_while_no_peer_reports_them_get_longer_but_not_for_ever() {
    for hosts in [1, 3, 12] {
        let mut cluster = Cluster::new(12, hosts);
        let epoch = cluster.epoch();
        cluster.silent.extend(5..12);
        cluster.pass(60);
        cluster.silent.clear();
        cluster.pass(1);
        cluster.silent.extend(5..12);
        cluster.pass(139);
        assert_eq!(cluster.epoch(), epoch, "on {hosts} hosts");
        cluster.pass(2);
        assert!((0..12).all(|id| cluster.osd(id).up == (id < 5)), "on {hosts} hosts");
    }
}

#[test]
fn the_last_host_alive_is_enough_to_have_the_others_marked_down_in_the_usual_time() {
    let mut cluster = Cluster::new(3, 3);
    cluster.silent.extend([1, 2]);
    for _ in 0..21 {
        assert!(cluster.osd(1).up && cluster.osd(2).up);
        cluster.report_failure(0, 1);
        cluster.report_failure(0, 2);
        cluster.pass(1);
    }
    assert!(!cluster.osd(1).up && !cluster.osd(2).up);
}

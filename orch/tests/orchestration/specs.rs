//! Reading specs.

use std::time::Duration;

use spirula_orch::{Parallelism, Policy, Spec};

const FULL: &str = "\
hosts:
  - {name: host0, zone: y, osds: 2}
  - name: host1
    rack: r1
    osds: 1
config: {osd_max_backfills: 2}
updatePolicy:
  skipUpgradeChecks: false
  continueUpgradeAfterChecksEvenIfNotHealthy: true
  osds: {removeIfOutAndSafeToDestroy: false, maxInParallelPerCluster: 15%}
disruptionManagement: {osdMaintenanceTimeout: 0.5}
";

#[test]
fn every_key_is_read() {
    let spec = Spec::parse(FULL).unwrap();
    assert_eq!((spec.hosts[0].zone.as_deref(), spec.hosts[0].osds), (Some("y"), 2));
    assert_eq!(spec.hosts[1].rack.as_deref(), Some("r1"));
    assert_eq!([&spec.config["osd_max_backfills"], &spec.config["osd_maintenance_timeout"]], ["2", "30"]);
    assert_eq!(spec.policy, Policy { continue_if_unhealthy: true, ..Policy::default() });
    assert_eq!(Spec::parse("hosts:\nconfig:\nupdatePolicy:\n"), Ok(Spec::default()));
}

#[test]
fn the_older_spellings_count_unless_the_newer_say_otherwise() {
    let older = "hosts: []\nskipUpgradeChecks: true\ncontinueUpgradeAfterChecksEvenIfNotHealthy: true\n\
                 removeOSDsIfOutAndSafeToDestroy: true\nwaitTimeoutForHealthyOSDInMinutes: 2\n";
    let policy = Spec::parse(older).unwrap().policy;
    assert!(policy.skip_checks && policy.continue_if_unhealthy && policy.remove_if_safe);
    assert_eq!(policy.health_timeout, Duration::from_secs(120));
    let both = format!("{older}updatePolicy: {{skipUpgradeChecks: false}}");
    assert!(!Spec::parse(&both).unwrap().policy.skip_checks);
}

#[test]
fn a_misspelt_key_or_a_bad_value_is_refused_with_its_line() {
    for (right, wrong, line, cause) in [
        ("hosts:", "host:", 1, "unknown field `host`"),
        ("osds: 2", "osds: -2", 2, "whole number"),
        ("host0", "'a b'", 2, "letters"),
        ("host0", "default", 2, "names a root"),
        ("host1", "host0", 3, "twice"),
        ("host1", "y", 3, "names a zone"),
        ("rack:", "rak:", 4, "unknown field `rak`"),
        ("    rack:", "\track:", 4, "tabs"),
        ("name: host1", "name:\u{a0}host1\n  - x: 1", 3, "no-break space"),
        ("hosts:", "```yaml\nhosts:", 1, "fence"),
        ("osds: 1", "osds: 1.5", 5, "whole number"),
        ("osd_max_backfills", "osd_max_backfils", 6, "the nearest is osd_max_backfills"),
        ("osd_max_backfills", "osd_data", 6, "own configuration"),
        ("osd_max_backfills", "zone", 6, "own configuration"),
        ("osd_max_backfills", "key", 6, "own configuration"),
        ("osd_max_backfills", "keyfile", 6, "own configuration"),
        ("osd_max_backfills", "keyring", 6, "own configuration"),
        ("backfills: 2}", "backfills: 2,\n  osd_workers: many}", 7, "osd_workers"),
        ("backfills: 2}", "backfills: 2, osd max backfills: 3}", 6, "twice"),
        ("Checks: false", "Checks: maybe", 8, "true, false"),
        ("skipUpgradeChecks", "skipUpgradeCheck", 8, "expected one of `skipUpgradeChecks`"),
        ("15%", "0", 10, "from 1 up"),
        ("15%", "101%", 10, "100%"),
        ("0.5", ".nan", 11, "minutes"),
        ("0.5", &"[".repeat(100_000), 11, "too deep"),
    ] {
        let error = Spec::parse(&FULL.replacen(right, wrong, 1)).unwrap_err();
        assert!(error.starts_with(&format!("line {line}: ")) && error.contains(cause), "{right}: {error}");
    }
    assert!(Spec::parse("").unwrap_err().contains("hosts"));
}

#[test]
fn a_file_from_windows_reads_the_same() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Spec::read(file.path()).unwrap(), Spec::parse(FULL).unwrap());
    }
}

#[test]
fn a_percentage_rounds_down_but_never_below_one() {
    let max = |text: &str, osds| text.parse::<Parallelism>().unwrap().of(osds);
    assert_eq!([max("15%", 6), max("15%", 19), max("15%", 1000), max("4", 12)], [1, 2, 150, 4]);
}

#[test]
fn a_spec_may_be_indented_with_tabs_throughout() {
    let spaced = "hosts:\n  - name: a\n    osds: 2\nconfig:\n  osd_max_backfills: 2\n";
    assert_eq!(Spec::parse(&spaced.replace("  ", "\t")).unwrap(), Spec::parse(spaced).unwrap());
}

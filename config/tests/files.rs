//! Configuration files as people save them, the order in which layers win, and the manual's list of options.

use std::path::{Path, PathBuf};
use std::time::Duration;

use spirula_config::options::global::{HOST, MON_HOST};
use spirula_config::options::osd::{OSD_CAPACITY, OSD_DATA, OSD_HEARTBEAT_GRACE, OSD_MAX_BACKFILLS};
use spirula_config::{Config, Error, File, Spec, options, quote};

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let config = Config::new("osd.3".parse().unwrap());
    config.read_file(Some(file.path())).map(|()| config)
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}[global]{ending}# café{ending}osd_capacity = 4G{ending}");
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(load(bytes).unwrap().get(&OSD_CAPACITY), 4 << 30);
            }
        }
    }
    assert_eq!(load(b"# caf\xe9\nhost = a").unwrap().get(&HOST), "a");
}

#[test]
fn every_spelling_of_a_line_reads_the_same() {
    for line in [
        "osd_capacity=4G",
        "\tOSD Capacity\t=\t4 GiB\t",
        "osd-capacity = 4g # four",
        "osd  capacity = 4G; four",
        "osd_capacity = 4G#four",
        "osd_capacity = \"4G\" ; it's \"four\"",
        "osd_capacity = '4G'",
        "osd_capacity = “4G”",
        "osd_capacity = \\\n  4G",
        "# C:\\\nosd_capacity = 4G",
        "osd_capacity = 4G\nosd_capacity = 4096M",
    ] {
        let config = load(format!("[ OSD ] # all of them\n{line}\n")).unwrap();
        assert_eq!((config.get(&OSD_CAPACITY), config.take_warnings()), (4 << 30, vec![]), "{line}");
    }
}

#[test]
fn what_is_ambiguous_or_wrong_is_refused_with_its_line() {
    for (text, line) in [
        ("[osd]\nosd_capacity = 1G\n[mon]\n[osd]\nosd capacity = 2G", 5),
        ("\nmon_host = a:1;the first", 2),
        ("osd_data = /srv/disk#2", 1),
        ("host = \"open", 1),
        ("host = \"a\" b", 1),
        ("[global", 1),
        ("[global] host = a", 1),
        ("\n\nosd_capacity 4G", 3),
        ("osd_capacity = 4 bananas", 1),
        ("osd_max_backfills =", 1),
        ("host = a\0b", 1),
    ] {
        assert!(matches!(load(text), Err(Error::Line { line: at, .. }) if at == line), "{text}");
    }
}

#[test]
fn unknown_keys_and_sections_are_skipped_with_a_warning() {
    let config = load("osd_max_backfils = 9\n[golbal]\nosd_max_backfills = 8").unwrap();
    let warnings = config.take_warnings();
    assert_eq!(config.get(&OSD_MAX_BACKFILLS), 1);
    assert!(
        warnings[0].contains("line 1") && warnings[0].contains("nearest is osd_max_backfills"),
        "{warnings:?}"
    );
    assert!(warnings[1].contains("line 2") && warnings[1].contains("golbal"), "{warnings:?}");
}

#[test]
fn the_most_specific_section_wins_wherever_it_stands() {
    let config = load(
        "[osd.3]\nhost=mine\n[osd.4]\nhost=other\n[osd]\nhost=type\nmon host=a:1, b:2\n[global]\nhost=all",
    );
    let config = config.unwrap();
    assert_eq!(
        (config.get(&HOST), config.get(&MON_HOST)),
        ("mine".to_owned(), vec!["a:1".to_owned(), "b:2".to_owned()])
    );
}

#[test]
fn the_central_configuration_beats_defaults_and_yields_to_the_file_and_flags() {
    let config = load("[defaults]\nosd_max_backfills = 2\n[global]\nosd_heartbeat_grace = 7").unwrap();
    assert_eq!(config.get(&OSD_MAX_BACKFILLS), 2);

    let central = [
        ("osd", "osd_max_backfills", "4"),
        ("global", "osd_max_backfills", "3"),
        ("osd.3", "osd_heartbeat_grace", "9"),
    ];
    assert!(config.clone().set_central(central));
    assert!(!config.set_central(central));
    assert_eq!(
        (config.get(&OSD_MAX_BACKFILLS), config.get(&OSD_HEARTBEAT_GRACE)),
        (4, Duration::from_secs(7))
    );

    config.set("osd heartbeat grace", "1min").unwrap();
    assert_eq!(config.get_text("osd-heartbeat-grace").unwrap(), "60");
}

#[test]
fn paths_name_their_reader_and_start_at_the_file() {
    let config = load("osd_data = disks/$name").unwrap();
    assert_eq!(config.get(&OSD_DATA), config.file().unwrap().with_file_name("disks/osd.3"));
}

#[test]
fn a_logged_configuration_does_not_show_its_key() {
    let shown = format!("{:?}", load("key = sesame").unwrap());
    assert!(shown.contains("Osd") && !shown.contains("sesame"), "{shown}");
}

#[test]
fn a_file_with_no_end_is_refused() {
    assert!(matches!(File::read(Path::new("/dev/zero")), Err(Error::Unreadable { .. })));
}

#[test]
fn the_largest_files_take_no_more_than_linear_work() {
    assert!(matches!(load("a=\n".repeat(300_000)), Err(Error::Line { line: 1001, .. })));
    assert!(matches!(load(format!("host = {}", "a\\\n".repeat(300_000))), Err(Error::Line { line: 1, .. })));
    for piece in ["a:1;", "[:,"] {
        assert!(matches!(
            load(format!("mon_host = a;{}", piece.repeat(200_000))),
            Err(Error::Line { line: 1, .. })
        ));
    }
}

#[test]
fn no_text_panics_the_parser_and_any_value_survives_quoting() {
    let pieces: Vec<_> =
        "[|]|osd|.3|host|osd_capacity|=| |\t|\n|\\|\"|'|“|”|#|;|4|G|é|$".split('|').collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let text: String = (0..random.usize(..12)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let _ = File::parse(Path::new("any"), &text);
        let value = text.replace('\n', "");
        let file = File::parse(Path::new("any"), &format!("host = {}", quote(&value))).unwrap();
        assert_eq!(file.entries[0].value, value);
    }
}

#[test]
fn the_manual_lists_every_option() {
    let row = |spec: &Spec| {
        let default = if spec.default.is_empty() { String::new() } else { format!("`{}`", spec.default) };
        format!("| `{}` | {default} | {} | {} |\n", spec.name, spec.accepts(), spec.help())
    };
    let tables = [
        ("Every program", options::global::ALL),
        ("Monitors", options::mon::ALL),
        ("Managers", options::mgr::ALL),
        ("OSDs", options::osd::ALL),
        ("Clients", options::client::ALL),
    ]
    .map(|(title, specs)| {
        format!(
            "\n### {title}\n\n| Option | Default | Accepts | |\n|---|---|---|---|\n{}",
            String::from_iter(specs.iter().map(row))
        )
    });
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../docs/configuration.md");
    let manual = std::fs::read_to_string(&path).unwrap();
    let (prose, listed) = manual.split_once("## Options\n").unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, format!("{prose}## Options\n{}", tables.concat())).unwrap();
    } else {
        assert!(listed == tables.concat(), "run `UPDATE_DOCS=1 cargo test -p spirula-config`");
    }
}

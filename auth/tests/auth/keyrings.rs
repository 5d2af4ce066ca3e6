use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::sync::LazyLock;

use proptest::prelude::*;
use serde_json::json;
use spirula_auth::{Key, Keyring, find_key, save_secret};
use spirula_config::{Config, Name};
use spirula_ops::{Errno, Error};

static KEY: LazyLock<Key> = LazyLock::new(Key::for_new_cluster);

/// The key of `client.web`, from a file that holds these bytes.
fn load(option: &str, bytes: &[u8]) -> Result<Key, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let config = Config::new(Name::client("web"));
    config.set(option, file.path().to_str().unwrap()).unwrap();
    find_key(&config).map(|(key, _)| key)
}

fn with_key(text: &str) -> String {
    text.replace('@', &KEY.reveal())
}

#[test]
fn a_keyring_is_read_however_it_was_saved() {
    for text in [
        "[client.web]\n\tkey = @\n\tcaps mon = \"allow r\"\n",
        "\u{feff}[client.web]\r\nkey=@",
        "; mine\r[ CLIENT.web ] # the site\rKEY\t=\t\"@\" ; secret\r",
        "[mds.a]\nkey = AQB=\n[client.web]\nKey = '@'\nkey = “@”\nkey = @#again",
    ] {
        let text = with_key(text);
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.into_bytes(), little, big] {
            assert_eq!(load("keyring", &bytes).unwrap(), *KEY);
        }
    }
    assert_eq!(load("keyfile", with_key("\u{feff} @\r\n").as_bytes()).unwrap(), *KEY);
}

#[test]
fn a_keyring_that_will_not_do_says_why() {
    let other = Key::for_new_cluster().reveal();
    for (text, errno, words) in [
        ("[client.db]\nkey = @", Errno::ENOENT, "`-n client.db`"),
        (
            "[client.web]\nkye = @",
            Errno::ENOENT,
            "line 2 is ignored: a keyring has no such field; the nearest is `key`",
        ),
        ("[mon.]\nkey = @", Errno::ENOENT, "no key for client.web"),
        ("key = @", Errno::EINVAL, "line 1: a name"),
        ("[client.web]\n@", Errno::EINVAL, "line 2: expected"),
        ("[client.web]\nkey = @x", Errno::EINVAL, "line 2: this is not a Spirula key"),
        ("[client.web] key = @", Errno::EINVAL, "line of its own"),
        (
            &format!("[client.web]\nkey = @\n[client.web]\nkey = {other}"),
            Errno::EINVAL,
            "line 4: line 2 gives",
        ),
    ] {
        let error = load("keyring", with_key(text).as_bytes()).unwrap_err();
        assert!(error.errno == errno && error.message.contains(words), "{error:?}");
    }
}

#[test]
fn a_secret_is_saved_for_its_owner_alone_also_over_an_open_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("keyring");
    fs::write(&path, "old").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
    // This takes effect only for root.
    let _ = chown(&path, Some(65534), Some(65534));
    let owner = || fs::metadata(&path).map(|file| (file.uid(), file.gid())).unwrap();
    let before = owner();
    save_secret(&path, "new").unwrap();
    assert_eq!(owner(), before);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!((fs::read(&path).unwrap(), fs::read_dir(&dir).unwrap().count()), (b"new".to_vec(), 1));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_text_causes_a_panic_or_gets_a_key_into_a_message(
        text in r#"(\[client\.web\]\n|key|caps mon|@|[\[\]=#;"'\\ \n]|\PC){0,12}"#,
    ) {
        let said = match Keyring::parse("keyring".as_ref(), &with_key(&text)) {
            Ok(keyring) => format!("{keyring:?}"),
            Err(error) => error.message,
        };
        prop_assert!(!said.to_lowercase().contains(&KEY.reveal()[4..12].to_lowercase()), "{said}");
    }

    #[test]
    fn what_is_rendered_is_read_back(id in "[a-zA-Z0-9._-]{1,20}", caps in r"\PC{0,30}") {
        let entries = json!([{"entity": format!("client.{id}"), "key": KEY.reveal(), "caps": {"osd": caps}}]);
        let keyring = Keyring::parse("keyring".as_ref(), &Keyring::render(&entries)).unwrap();
        prop_assert_eq!(keyring.key_of(&Name::client(&id)), Some(&*KEY));
        prop_assert!(keyring.warnings.is_empty());
    }
}

use proptest::prelude::*;
use spirula_auth::{Access, Caps, Rights, Service};

const R: Access = Access::READ;
const W: Access = Access::WRITE;

fn osd(text: &str) -> Caps {
    Caps::parse(Service::Osd, text).unwrap()
}

pub fn rights(name: &str, caps: &[(&str, &str)]) -> Rights {
    Rights::new(name.parse().unwrap(), &caps.iter().map(|(a, b)| (a.to_string(), b.to_string())).collect())
}

#[test]
fn a_grant_reaches_its_pool_namespace_and_objects_and_no_further() {
    for (text, pool, namespace, object, allowed) in [
        ("allow r", "any", None, None, true),
        ("allow w", "any", Some(""), Some("o"), false),
        ("", "data", Some(""), Some("o"), false),
        ("allow r pool=data", "data", None, None, true),
        ("allow r pool=data", "data2", Some(""), Some("o"), false),
        ("ALLOW R Pool data", "data", Some("n"), Some("o"), true),
        ("allow r pool=Data", "data", Some(""), Some("o"), false),
        ("allow r pool = \"a, b\"", "a, b", Some(""), Some("o"), true),
        ("allow r namespace=web", "data", Some("web"), None, true),
        ("allow r namespace=web", "data", Some("web2"), Some("o"), false),
        ("allow r namespace=web", "data", Some(""), Some("o"), false),
        ("allow r namespace=web", "data", None, None, false),
        ("allow r namespace=web*", "data", Some("web2"), Some("o"), true),
        ("allow r namespace=web*", "data", None, None, false),
        ("allow r namespace=*", "data", None, None, true),
        ("allow r namespace=''", "data", Some(""), Some("o"), true),
        ("allow r namespace=''", "data", Some("web"), Some("o"), false),
        ("allow r object_prefix log", "data", Some(""), Some("log.1"), true),
        ("allow r object_prefix log", "data", Some(""), Some("blog"), false),
        ("allow r object_prefix log", "data", Some(""), None, false),
        ("allow w pool=data; allow r pool=other,", "data", Some(""), Some("o"), false),
    ] {
        let held = osd(text).at(pool, namespace.map(str::as_bytes), object.map(str::as_bytes));
        assert_eq!(held.covers(R), allowed, "{text} in {pool} {namespace:?} {object:?}");
    }
}

#[test]
fn a_class_method_does_no_more_than_the_key_could_by_itself() {
    for (text, reads, writes) in [
        ("allow rw", false, false),
        ("allow x", false, false),
        ("allow rx", true, false),
        ("allow rwx", true, true),
        ("allow r, allow x pool=data", true, false),
        ("allow class-read", true, false),
        ("allow r class-write", false, true),
        ("profile rbd pool=data", true, true),
        ("profile rbd-read-only", true, false),
    ] {
        let held = osd(text).at("data", None, None);
        assert_eq!(
            (held.covers(Access::CLASS_READ), held.covers(Access::CLASS_WRITE)),
            (reads, writes),
            "{text}"
        );
    }
}

#[test]
fn what_is_unclear_is_refused_with_its_cure() {
    for (service, text, words) in [
        (Service::Osd, "rw", "starts with `allow`"),
        (Service::Osd, "allow", "letters r, w and x"),
        (Service::Osd, "allow read", "letters r, w and x"),
        (Service::Osd, "allow rw pol=data", "nearest is pool"),
        (Service::Osd, "allow rw pool=", "needs a value"),
        (Service::Osd, "allow rw pool=''", "cannot be empty"),
        (Service::Osd, "allow rw pool=a pool=b", "one pool"),
        (Service::Osd, "allow rw pool=a,b", "starts with `allow`"),
        (Service::Osd, "allow rw pool=a allow r", "comma"),
        (Service::Osd, "allow rw pool='a", "never closed"),
        (Service::Osd, "profile rdb", "nearest is rbd"),
        (Service::Osd, &"allow r pool=a,".repeat(65), "at most 64"),
        (Service::Osd, "allow r\nallow w", "one line"),
        (Service::Mon, "allow rw pool=data", "whole cluster"),
    ] {
        let error = Caps::parse(service, text).unwrap_err().message;
        assert!(error.contains(words), "{text}: {error}");
    }
}

type Written = (&'static str, Option<&'static str>, Option<&'static str>);

fn written() -> impl Strategy<Value = Written> {
    let name = || prop::option::of(prop::sample::select(&["a", "ab", "a b", "allow", "r", "é,"][..]));
    (prop::sample::select(&["r", "w", "rw", "x", "wxr"][..]), name(), name())
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_text_makes_the_parser_panic(text in r#"(allow|profile|pool|namespace|rbd|[rwx*=,;"' \t]|\PC){0,12}"#) {
        for service in [Service::Mon, Service::Mgr, Service::Osd] {
            if let Ok(caps) = Caps::parse(service, &text) {
                prop_assert!(caps.at("", None, None).covers(caps.everywhere()));
            }
        }
    }

    #[test]
    fn access_is_the_union_of_the_grants_that_apply(grants in prop::collection::vec(written(), 0..5), at in written()) {
        let limit = |word, value: Option<&str>| value.map(|value| format!(" {word}='{value}'")).unwrap_or_default();
        let spell = |(letters, pool, namespace): &Written| {
            format!("allow {letters}{}{}", limit("pool", *pool), limit("namespace", *namespace))
        };
        let (pool, namespace) = (at.1.unwrap_or("other"), at.2);
        let held = osd(&Vec::from_iter(grants.iter().map(spell)).join(", ")).at(pool, namespace.map(str::as_bytes), None);
        let has = |letter| grants.iter().any(|grant| {
            grant.0.contains(letter) && grant.1.is_none_or(|own| own == pool) && (grant.2.is_none() || grant.2 == namespace)
        });
        prop_assert_eq!((held.covers(R), held.covers(W)), (has('r'), has('w')));
        prop_assert_eq!(held.covers(Access::CLASS_WRITE), has('w') && has('x'));
        prop_assert!(!held.covers(Access::ADMIN));
    }
}

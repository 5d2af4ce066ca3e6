//! The monitors' addresses, in the forms that `ceph.conf` has for them.

use std::net::{IpAddr, Ipv6Addr};

use crate::option::MAX_VALUE;

const V2_PORT: u16 = 3300;
const V1_PORT: u16 = 6789;

/// The addresses that each monitor may have, as `HOST:PORT`, with the preferred one first. `list` has commas
/// between its items. An item that is malformed stays as it is, for whoever connects to refuse by name.
pub(crate) fn parse(list: &str) -> Vec<Vec<String>> {
    let (mut monitors, mut items) = (Vec::new(), list.split(',').filter(|item| !item.is_empty()));
    while let Some(first) = items.next() {
        let mut text = first.to_owned();
        while text.matches('[').count() > text.matches(']').count()
            && let Some(next) = items.next()
        {
            text.extend([",", next]);
        }
        monitors.push(one_monitor(&text).unwrap_or_else(|| vec![text]));
    }
    monitors
}

/// A single address, or a vector such as `[v2:ADDR/0,v1:ADDR/0]`.
fn one_monitor(text: &str) -> Option<Vec<String>> {
    addresses(text).or_else(|| {
        let vector = text.strip_prefix('[')?.strip_suffix(']')?;
        let mut items: Vec<_> = vector.split(',').filter(|item| !item.is_empty()).collect();
        items.sort_by_key(|item| item.starts_with("v1:"));
        let all = items.into_iter().map(addresses).collect::<Option<Vec<_>>>()?.concat();
        (!all.is_empty()).then_some(all)
    })
}

/// Reads `[v1:|v2:|any:]HOST[:PORT][/NONCE]`. As in Ceph, one with neither prefix nor port stands for both ports.
fn addresses(text: &str) -> Option<Vec<String>> {
    let text = text.rsplit_once('/').filter(|(_, nonce)| is_number(nonce)).map_or(text, |(rest, _)| rest);
    let (usual_ports, text): (&[u16], _) = match text.split_once(':') {
        // In `v2:3300`, `v2` is the host.
        Some((_, port)) if is_number(port) => (&[], text),
        Some(("v1", rest)) => (&[V1_PORT], rest),
        Some(("v2", rest)) => (&[V2_PORT], rest),
        Some(("any", rest)) => (&[V2_PORT, V1_PORT], rest),
        _ => (&[V2_PORT, V1_PORT], text),
    };
    let on_usual_ports = |host: &str| Some(usual_ports.iter().map(|port| format!("{host}:{port}")).collect());
    if text.parse::<Ipv6Addr>().is_ok() {
        return on_usual_ports(&format!("[{text}]"));
    }
    if is_host(text) {
        return on_usual_ports(text);
    }
    let (host, port) = text.rsplit_once(':')?;
    (is_host(host) && is_number(port)).then(|| vec![text.to_owned()])
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_host(text: &str) -> bool {
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inside) => inside.parse::<Ipv6Addr>().is_ok(),
        // The resolver would take a bare number, such as a port that a space has cut off, for an IPv4 address.
        None => {
            !text.is_empty()
                && !is_number(text)
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        }
    }
}

/// Turns the semicolons between the addresses on a line of a file into commas. A semicolon that has a space
/// before it, or words after it that could be prose, is left to start a comment.
pub(crate) fn with_commas(value: &str) -> String {
    // The loop below takes quadratic time, so it is skipped for a very long value. All of its semicolons become commas,
    // so that it is later refused as too long and not cut short at a comment.
    if value.len() > 2 * MAX_VALUE {
        return value.replace(';', ",");
    }
    let mut parts = value.split(';');
    let mut text = parts.next().unwrap_or_default().to_owned();
    let mut in_list = true;
    for part in parts {
        in_list = in_list
            && !text.contains('#')
            && text.ends_with(|c: char| !c.is_whitespace())
            && lists_addresses(part);
        text.extend([if in_list { "," } else { ";" }, part]);
    }
    text
}

fn lists_addresses(part: &str) -> bool {
    let code = part.split('#').next().unwrap_or_default().trim_end();
    let items: Vec<_> = code.split([',', ' ', '\t']).filter(|item| !item.is_empty()).collect();
    let is_surely_one = |item: &&str| item.contains(':') || item.parse::<IpAddr>().is_ok();
    let is_well_formed = || parse(&items.join(",")).concat().iter().all(|item| addresses(item).is_some());
    (items == [code] || !items.is_empty() && items.iter().all(is_surely_one)) && is_well_formed()
}

//! The two ways in which librados returns a list of strings.

use spirula_client::{ClientId, Result};

use crate::pointers::{Buffer, OutBuffer, Size};

fn join(strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    strings.into_iter().flat_map(|string| [string.as_ref(), b"\0"].concat()).collect()
}

/// Stores as many whole strings as fit, and an empty one after them. Returns the size that all of them would need.
pub fn fill_what_fits(buffer: &Buffer, strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<usize> {
    let all = join(strings);
    let fitting = &all[..all.len().min(buffer.capacity())];
    let mut kept = fitting[..fitting.iter().rposition(|byte| *byte == 0).map_or(0, |end| end + 1)].to_vec();
    kept.resize(buffer.capacity().min(all.len() + 1), 0);
    buffer.fill(&kept).map(|_| all.len() + 1)
}

/// Stores all the strings or fails with `ERANGE`. Either way, `size` becomes the size that they need.
pub fn fill_all(
    out: OutBuffer,
    size: Size,
    strings: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<()> {
    let all = join(strings);
    let buffer = out.of(size.exchange(all.len())?);
    buffer.fill_text(&all).or_else(|_| buffer.fill(&all)).map(drop)
}

/// Makes up an address for a client, which has none of its own. The blocklist accepts this form.
pub fn address_of(client: ClientId) -> String {
    format!("0.0.0.0:0/{}", client.0)
}

//! What a client says about a new object: its headers, metadata, tags and ACL.

use s3s::dto::Metadata;
use spirula_s3_class::records::{Details, Pairs};

use super::fault::fault;
use super::{Result, Verbatim, acl, tags};

/// The limit on the names and values of user metadata. S3's is 2 KB, but Ceph's users are used to more.
const MAX_METADATA: usize = 8 << 10;

/// The [`Details`] that a put, a copy or the start of an upload asks for.
macro_rules! described {
    ($request:ident) => {{
        let input = &$request.input;
        let (acl, tagging) = (input.acl.as_ref().map(|acl| acl.as_str()), input.tagging.as_deref());
        $crate::api::description::describe($request.extensions.get(), input.metadata.as_ref(), acl, tagging)
    }};
}
pub(super) use described;

/// Leaves out `aws-chunked`, which only says how the body travelled.
fn encoding(list: &str) -> Option<String> {
    let kept: Vec<_> = list.split(',').filter(|name| name.trim() != "aws-chunked").collect();
    Some(kept.join(",").trim().to_owned()).filter(|list| !list.is_empty())
}

pub(super) fn describe(
    verbatim: Option<&Verbatim>,
    metadata: Option<&Metadata>,
    acl: Option<&str>,
    tagging: Option<&str>,
) -> Result<Details> {
    let mut headers = verbatim.map(|verbatim| verbatim.headers.clone()).unwrap_or_default();
    if let Some((name, list)) = headers.remove_entry("content-encoding") {
        headers.extend(encoding(&list).map(|list| (name, list)));
    }
    let details = Details {
        headers,
        metadata: metadata.into_iter().flatten().map(|(name, value)| (name.clone(), value.clone())).collect(),
        tags: tags::from_header(tagging.unwrap_or_default())?,
        public: acl.map_or(Ok(false), acl::canned)?,
        ..Details::default()
    };
    // HTTP has not checked the decoded values, and one in RFC 2047's form can decode to anything.
    if details.metadata.values().any(|value| value.contains(is_forbidden)) {
        return Err(fault!(InvalidArgument, "A metadata entry has a character that HTTP cannot carry."));
    }
    let size = |pairs: &Pairs| pairs.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
    if size(&details.metadata) + size(&details.headers) > MAX_METADATA {
        return Err(fault!(
            MetadataTooLarge,
            "An object's metadata and headers can take {MAX_METADATA} bytes."
        ));
    }
    Ok(details)
}

fn is_forbidden(c: char) -> bool {
    c.is_ascii_control() && c != '\t'
}

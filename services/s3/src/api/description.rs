//! What a client says about a new object: its headers, metadata, tags and ACL.

use s3s::dto::Metadata;
use spirula_s3_class::records::{Details, Pairs};

use super::fault::fault;
use super::{Result, acl, tags};

/// S3's limit on the names and values of user metadata is 2 KB. Ceph's users are used to more.
const MAX_METADATA: usize = 8 << 10;

/// The [`Details`] that a put, a copy or the start of an upload asks for.
macro_rules! described {
    ($request:ident) => {{
        let input = &$request.input;
        let headers = [
            ("cache-control", input.cache_control.clone()),
            ("content-disposition", input.content_disposition.clone()),
            (
                "content-encoding",
                input.content_encoding.as_deref().and_then($crate::api::description::encoding),
            ),
            ("content-language", input.content_language.clone()),
            ("content-type", input.content_type.clone()),
            ("expires", input.expires.as_ref().map($crate::api::words::http_date)),
        ];
        let (acl, tagging) = (input.acl.as_ref().map(|acl| acl.as_str()), input.tagging.as_deref());
        // Only a version 4 signature names a region, and only that covers the whole query.
        let query = $request.uri.query().filter(|_| $request.region.is_some()).unwrap_or_default();
        $crate::api::description::describe(query, headers, input.metadata.as_ref(), acl, tagging)
    }};
}
pub(super) use described;

/// Leaves out `aws-chunked`, which only says how the body travelled.
pub(super) fn encoding(list: &str) -> Option<String> {
    let kept: Vec<_> = list.split(',').filter(|name| name.trim() != "aws-chunked").collect();
    Some(kept.join(",").trim().to_owned()).filter(|list| !list.is_empty())
}

pub(super) fn describe(
    signed_query: &str,
    headers: [(&str, Option<String>); 6],
    metadata: Option<&Metadata>,
    acl: Option<&str>,
    tagging: Option<&str>,
) -> Result<Details> {
    let mut details = Details {
        headers: headers.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect(),
        metadata: metadata.into_iter().flatten().map(|(name, value)| (name.clone(), value.clone())).collect(),
        tags: tags::from_header(tagging.unwrap_or_default())?,
        public: acl.map_or(Ok(false), acl::canned)?,
        ..Details::default()
    };
    // Some libraries move headers into the URLs that they presign.
    for (name, value) in form_urlencoded::parse(signed_query.as_bytes()) {
        match name.to_ascii_lowercase().as_str() {
            "x-amz-acl" => details.public = acl::canned(&value)?,
            "x-amz-tagging" => details.tags = tags::from_header(&value)?,
            name => details
                .metadata
                .extend(name.strip_prefix("x-amz-meta-").map(|name| (name.into(), value.into()))),
        }
    }
    // Those from a form or a URL have not been through the parser of headers.
    if details.metadata.keys().any(|name| http::HeaderName::try_from(name).is_err())
        || details.headers.values().chain(details.metadata.values()).any(|value| value.contains(is_forbidden))
    {
        return Err(fault!(
            InvalidArgument,
            "A header or a metadata entry has a character that HTTP cannot carry."
        ));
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

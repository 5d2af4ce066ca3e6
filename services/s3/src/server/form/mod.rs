//! Turns a browser's form into the put that it stands for. None of its file is read before its policy is checked.

mod parts;
mod policy;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION};
use http::{HeaderValue, Method, Response, StatusCode};
use s3s::Body;
use s3s::dto::PostResponse;
use s3s::path::S3Path;
use s3s::xml::{Serialize, Serializer};
use spirula_s3_class::index::MAX_KEY;

use self::parts::Fields;
pub(super) use self::parts::File;
use super::body_reader::BodyReader;
use super::head::Head;
use super::lenient::CONTENT_HEADERS;
use super::xml;
use crate::Store;
use crate::api::{Caller, Fault, Framing, Result, fault, url_encoded};

/// The largest file in a form without a `Content-Length`. This much of a quota is reserved for each.
const MAX_UNSTATED: u64 = 16 << 20;

pub(super) fn is_form(head: &Head) -> bool {
    let kind = head.header("content-type").unwrap_or_default().to_ascii_lowercase();
    head.method == Method::POST
        && head.resource.as_bucket().is_some()
        && !head.has_parameter(&["delete"])
        && kind.starts_with("multipart/form-data")
}

/// Checks a form, and rewrites `head` into that of a put. A policy covers only the fields, so nothing but the bucket is
/// kept of the request.
pub(super) async fn open(store: &Store, head: &mut Head, incoming: BodyReader) -> Result<(File, Success)> {
    let bucket = head.resource.as_bucket().unwrap_or_default().to_owned();
    let (mut fields, mut file) =
        parts::read(incoming, head.header("content-type").unwrap_or_default()).await?;
    let (signer, sizes) = policy::check(store, &bucket, &fields).await?;
    let length = head.header("content-length").and_then(|length| length.parse().ok());
    let most = length.map_or(MAX_UNSTATED, |length| file.max_size_in(length)).min(*sizes.end());
    file.allowed_sizes = *sizes.start()..=most;
    let key = fields.remove("key").unwrap_or_default();
    match key.len() {
        0 => return Err(fault!(InvalidArgument, "A form needs a key that is not empty.")),
        1..=MAX_KEY => {}
        _ => return Err(fault!(KeyTooLongError, "A key can take {MAX_KEY} bytes.")),
    }
    (head.method, head.resource) = (Method::PUT, S3Path::object(&bucket, &key));
    head.query.clear();
    head.headers.clear();
    head.headers.insert(CONTENT_LENGTH, most.into());
    head.extensions.insert(Framing::Form);
    head.extensions.insert(Caller(signer));
    for (name, value) in &fields {
        add_field(head, name, value)?;
    }
    Ok((file, Success { bucket, key, fields }))
}

fn add_field(head: &mut Head, name: &str, value: &str) -> Result<()> {
    match name {
        "acl" | "tagging" | "x-amz-acl" | "x-amz-tagging" if value.is_empty() => Ok(()),
        "acl" => head.add_header("x-amz-acl", value),
        "tagging" | "x-amz-tagging" if value.trim_start().starts_with('<') => {
            head.add_header("x-amz-tagging", &xml::tags_as_header(value)?)
        }
        "tagging" => Err(fault!(MalformedXML, "The field tagging must be XML.")),
        // These are refused because the first would turn the put into a copy, and the second would pass for a hash that
        // has been checked.
        "x-amz-copy-source" | "x-amz-content-sha256" => {
            Err(Fault::unsupported(format_args!("{name} in a form")))
        }
        "content-md5" | "if-match" | "if-none-match" => head.add_header(name, value),
        _ if name.starts_with("x-amz-") || CONTENT_HEADERS.contains(&name) => head.add_header(name, value),
        _ => Ok(()),
    }
}

/// The answer that a form asks for.
pub(super) struct Success {
    bucket: String,
    key: String,
    fields: Fields,
}

impl Success {
    pub fn answer(self, mut response: Response<Body>) -> Response<Body> {
        if !response.status().is_success() {
            return response;
        }
        let etag = response.headers().get(ETAG).and_then(|etag| etag.to_str().ok()).unwrap_or_default();
        let etag = etag.trim_matches('"').to_owned();
        let status = self.fields.get("success_action_status").map(String::as_str);
        *response.status_mut() = match (self.redirect(&etag), status) {
            (Some(location), _) => {
                response.headers_mut().insert(LOCATION, location);
                StatusCode::SEE_OTHER
            }
            (None, Some("201")) => {
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
                *response.body_mut() = self.document(&etag).into();
                StatusCode::CREATED
            }
            (None, Some("200")) => StatusCode::OK,
            (None, _) => StatusCode::NO_CONTENT,
        };
        response
    }

    /// As in S3, a URL that cannot be used is ignored.
    fn redirect(&self, etag: &str) -> Option<HeaderValue> {
        let url = self.fields.get("success_action_redirect").or(self.fields.get("redirect"));
        let url = url.filter(|url| url.contains("://"))?;
        let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let pairs = [("bucket", &*self.bucket), ("key", &self.key), ("etag", etag)];
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        format!("{url}{}{query}{fragment}", if url.contains('?') { '&' } else { '?' }).try_into().ok()
    }

    fn document(&self, etag: &str) -> Vec<u8> {
        let Self { bucket, key, .. } = self;
        let (location, mut text) = (format!("/{bucket}/{}", url_encoded(key)), Vec::from(xml::DECLARATION));
        let document = PostResponse { location: &location, bucket, key, etag };
        document.serialize(&mut Serializer::new(&mut text)).expect("writing to memory cannot fail");
        text
    }
}

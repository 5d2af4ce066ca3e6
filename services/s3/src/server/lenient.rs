//! Rewrites or sets aside the headers that S3 accepts and `s3s` would refuse.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use s3s::dto::Range;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc2822;

use super::head::Head;
use crate::api::{Result, Verbatim, fault, http_date};

/// The headers that are stored with an object, and given back as they came.
pub(super) const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// The conditional headers that hold a date. As HTTP requires, one whose date cannot be read is ignored.
const DATED_CONDITIONS: [&str; 4] = [
    "if-modified-since",
    "if-unmodified-since",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-unmodified-since",
];

/// Reads the three forms of HTTP, and those of mail, which allow a day of one digit and any zone.
pub(super) fn date(text: &str) -> Option<OffsetDateTime> {
    let of_mail = OffsetDateTime::parse(&text.replace(" UTC", " GMT"), &Rfc2822).ok();
    let date = of_mail.or_else(|| httpdate::parse_http_date(text).ok().map(OffsetDateTime::from));
    date?.checked_to_offset(time::UtcOffset::UTC)
}

pub(super) fn adapt(head: &mut Head) -> Result<()> {
    let mut verbatim =
        Verbatim { response_expires: head.query.remove("response-expires"), ..Verbatim::default() };
    for name in CONTENT_HEADERS {
        if let Some(value) = head.headers.remove(name).filter(|value| !value.is_empty()) {
            let text = str::from_utf8(value.as_bytes());
            let text = text.map_err(|_| fault!(InvalidArgument, "The header {name} must be in UTF-8."))?;
            verbatim.headers.insert(name.to_owned(), text.to_owned());
        }
    }
    head.extensions.insert(verbatim);
    for (_, value) in head.headers.iter_mut().filter(|(name, _)| name.as_str().starts_with("x-amz-meta-")) {
        escape_empty_word(value);
    }
    for name in DATED_CONDITIONS {
        if !rewrite_date(head, name) {
            head.headers.remove(name);
        }
    }
    // This condition guards a delete, so it is not ignored: if it cannot be read, it stays for `s3s` to refuse.
    rewrite_date(head, "x-amz-if-match-last-modified-time");
    // S3 sends the whole object for several ranges, another unit, or a range that ends before it starts.
    if head.header("range").is_none_or(|range| range == "bytes=-" || Range::parse(range).is_err()) {
        head.headers.remove("range");
    }
    Ok(())
}

/// Works around a panic in `s3s`, which takes `=?=` for an encoded word of RFC 2047. Such a value is replaced by a true
/// encoded word that decodes to the same text.
fn escape_empty_word(value: &mut HeaderValue) {
    if String::from_utf8_lossy(value.as_bytes()).split_whitespace().any(|word| word == "=?=") {
        let word = format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(value.as_bytes()));
        *value = word.try_into().expect("a header can carry base64");
    }
}

/// Rewrites a date header in the form that `s3s` reads, and returns whether it held a date.
fn rewrite_date(head: &mut Head, name: &'static str) -> bool {
    let rewritten =
        head.header(name).and_then(date).map(|date| HeaderValue::try_from(http_date(&date.into())));
    rewritten.and_then(|value| head.headers.insert(name, value.ok()?)).is_some()
}

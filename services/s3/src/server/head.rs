//! The one parse of a request's line and headers.
//!
//! The signature is checked against a [`Head`], and the request that runs is written from the same `Head`. Nothing
//! else reads what the client sent, so no two parsers can disagree about it.

use std::collections::{BTreeMap, BTreeSet};

use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use s3s::Body;
use s3s::path::{ParseS3PathError, S3Path, parse_virtual_hosted_style};

use crate::api::{Result, fault, header, url_encoded};

/// The parameters are limited because they can become headers, and a `HeaderMap` panics when it cannot grow.
const MAX_PARAMETERS: usize = 1000;

pub(super) struct Head {
    pub method: Method,
    /// The path as it was sent, without decoding.
    pub raw_path: String,
    pub bucket_in_host: Option<String>,
    pub resource: S3Path,
    pub query: BTreeMap<String, String>,
    /// Each name has one value.
    pub headers: HeaderMap,
    /// What the operations are told beside the headers.
    pub extensions: Extensions,
}

impl Head {
    /// A host under one of the domains names a bucket. With any other, the bucket is in the path.
    pub fn parse(parts: &Parts, domains: &[String]) -> Result<Self> {
        let headers = joined(&parts.headers)?;
        let bucket_in_host = bucket_in(header(&headers, "host").unwrap_or_default(), domains);
        let raw_path = parts.uri.path().to_owned();
        let resource = parse_virtual_hosted_style(bucket_in_host.as_deref(), &decoded(&raw_path)?);
        let resource = resource.map_err(|error| match error {
            ParseS3PathError::InvalidPath => fault!(InvalidURI, "A path must start with a slash."),
            ParseS3PathError::InvalidBucketName => fault!(InvalidBucketName, "{error}."),
            ParseS3PathError::KeyTooLong => fault!(KeyTooLongError, "{error}."),
        })?;
        let (method, query) = (parts.method.clone(), parameters(parts.uri.query().unwrap_or_default())?);
        Ok(Self { method, raw_path, bucket_in_host, resource, query, headers, extensions: Extensions::new() })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.headers, name)
    }

    pub fn has_parameter(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.query.contains_key(*name))
    }

    /// Adds a header that came in a URL or a form.
    pub fn add_header(&mut self, name: &str, value: &str) -> Result<()> {
        let (Ok(key), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) else {
            return Err(fault!(InvalidArgument, "{name:?} has a character that HTTP cannot carry."));
        };
        match self.headers.insert(key, value.clone()) {
            Some(other) if other != value => Err(fault!(InvalidArgument, "{name:?} has two values.")),
            _ => Ok(()),
        }
    }

    /// Libraries move headers into the URLs that they presign. This moves them back.
    pub fn move_headers_out_of_query(&mut self) -> Result<()> {
        for (name, value) in std::mem::take(&mut self.query) {
            let lower = name.to_ascii_lowercase();
            if lower.starts_with("x-amz-") || lower == "content-type" || lower == "content-md5" {
                self.add_header(&lower, &value)?;
            } else {
                self.query.insert(name, value);
            }
        }
        Ok(())
    }

    /// The request for `s3s`, which always has the bucket in its path.
    pub fn into_request(self, body: Body) -> Result<Request<Body>> {
        let mut target = match &self.resource {
            S3Path::Root => "/".to_owned(),
            S3Path::Bucket { bucket } => format!("/{bucket}"),
            S3Path::Object { bucket, key } => format!("/{bucket}/{}", url_encoded(key)),
        };
        if !self.query.is_empty() {
            target = format!("{target}?{}", self.canonical_query());
        }
        let mut request = Request::new(body);
        *request.uri_mut() = target.parse().map_err(|_| fault!(InvalidURI, "The URL is too long."))?;
        *request.method_mut() = self.method;
        *request.headers_mut() = self.headers;
        *request.extensions_mut() = self.extensions;
        Ok(request)
    }

    /// The query in the form that a version 4 signature covers.
    pub fn canonical_query(&self) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
        let encoded = |text| utf8_percent_encode(text, ESCAPED).to_string();
        let sorted: BTreeMap<_, _> =
            self.query.iter().map(|(name, value)| (encoded(name), encoded(value))).collect();
        sorted.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
    }
}

pub(super) fn decoded(text: &str) -> Result<String> {
    let text = percent_decode_str(text).decode_utf8();
    Ok(text.map_err(|_| fault!(InvalidURI, "The URL must be in UTF-8."))?.into_owned())
}

fn parameters(query: &str) -> Result<BTreeMap<String, String>> {
    let (mut parameters, mut seen) = (BTreeMap::new(), BTreeSet::new());
    for pair in query.replace('+', " ").split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let name = decoded(name)?;
        if seen.len() == MAX_PARAMETERS {
            return Err(fault!(InvalidArgument, "A URL can have {MAX_PARAMETERS} parameters."));
        }
        if !seen.insert(name.to_ascii_lowercase()) {
            return Err(fault!(InvalidArgument, "The parameter {name:?} is given more than once."));
        }
        parameters.insert(name, decoded(value)?);
    }
    Ok(parameters)
}

/// Joins the values of a repeated header with commas. Both kinds of signature cover it in that form, so the operation
/// must see that form too.
fn joined(sent: &HeaderMap) -> Result<HeaderMap> {
    let mut headers = HeaderMap::with_capacity(sent.keys_len());
    for name in sent.keys() {
        let values: Vec<_> = sent.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let value = HeaderValue::from_bytes(&values.join(&b',')).ok();
        let value = value.filter(|_| values.len() == 1 || ![HOST, AUTHORIZATION].contains(name));
        headers.insert(name, value.ok_or_else(|| fault!(InvalidArgument, "The header {name} is repeated."))?);
    }
    Ok(headers)
}

fn bucket_in(host: &str, domains: &[String]) -> Option<String> {
    let name = host.split(':').next().unwrap_or_default().to_ascii_lowercase();
    if domains.contains(&name) || name.parse::<std::net::IpAddr>().is_ok() {
        return None;
    }
    let under = domains.iter().filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
    under.min_by_key(|bucket| bucket.len()).map(str::to_owned)
}

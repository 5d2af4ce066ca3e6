//! Hands each request to `s3s`, within limits that it does not set itself.

use std::convert::Infallible;
use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_TYPE, ETAG};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::host::{S3Host, VirtualHost};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3Result, s3_error};

use super::form::{self, MAX_PREAMBLE};
use super::intake::{self, Backlog, Intake, MAX_XML};
use crate::Store;
use crate::api::{Api, Digests, Fault, Result};

/// `s3s` holds all of a form's file in memory.
const MAX_FORM_FILE: u64 = 16 << 20;

/// Any other host is taken for a name of the gateway itself, with the bucket in the path.
struct Domains(Vec<String>);

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.split(':').next().unwrap_or_default().to_ascii_lowercase();
        let under = self.0.iter().filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
        Ok(match under.min_by_key(|bucket| bucket.len()).filter(|_| !self.0.contains(&name)) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
            None => VirtualHost::new(host),
        })
    }
}

pub(super) struct Front(S3Service);

impl Front {
    pub fn new(store: Store, domains: Vec<String>) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML;
        config.post_object_max_file_size = MAX_FORM_FILE;
        (config.form_max_field_size, config.form_max_fields_size) = (MAX_PREAMBLE, MAX_PREAMBLE);
        let api = Api(store);
        let mut builder = S3ServiceBuilder::new(api.clone());
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        builder.set_host(Domains(domains));
        builder.set_auth(api.clone());
        builder.set_access(api);
        Self(builder.build())
    }

    pub async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> std::result::Result<Response<Body>, Infallible> {
        let backlog = Arc::new(Backlog::default());
        let mut request = request.map(|body| Body::http_body(Intake::new(body, backlog.clone())));
        request.extensions_mut().insert(backlog.clone());
        let outcome = self.handle(request).await;
        // However `s3s` words it, a body that broke a limit is the cause.
        let mut response = backlog.take_fault().map_or(outcome, Err).unwrap_or_else(|Fault(error)| {
            error.to_http_response().unwrap_or_else(|_| {
                let mut response = Response::new(Body::empty());
                *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
                response
            })
        });
        if !backlog.has_ended() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response.headers_mut().insert("x-amz-request-id", fastrand::u64(..).into());
        Ok(response)
    }

    async fn handle(&self, mut request: Request<Body>) -> Result<Response<Body>> {
        if is_form(&request) {
            *request.body_mut() = form::with_file_name(std::mem::take(request.body_mut())).await?;
        } else if carries_xml(&request) {
            let too_long =
                |_| Fault(s3_error!(MaxMessageLengthExceeded, "An XML body can take {MAX_XML} bytes."));
            let xml = request.body_mut().store_all_limited(MAX_XML).await.map_err(too_long)?;
            intake::check_xml(&xml)?;
            if !request.headers().contains_key("x-amz-decoded-content-length") {
                // The checksum in the completion of an upload is the object's.
                Digests::check_whole(request.headers(), &xml, !has_parameter(&request, &["uploadId"]))?;
            }
        }
        let unanswered = |error| Fault(s3_error!(InternalError, "The answer cannot be written: {error:?}"));
        let asks_for_attributes = has_parameter(&request, &["attributes"]);
        let response = self.0.call(request).await.map_err(unanswered)?;
        // An answer with that header is the object itself.
        let is_attributes = asks_for_attributes && !response.headers().contains_key(ETAG);
        Ok(if is_attributes { response.map(with_bare_etag) } else { response })
    }
}

/// `s3s` quotes every ETag, but among an object's attributes S3 does not.
fn with_bare_etag(body: Body) -> Body {
    match body.bytes().as_deref().map(str::from_utf8) {
        Some(Ok(xml)) => xml.replacen("<ETag>\"", "<ETag>", 1).replacen("\"</ETag>", "</ETag>", 1).into(),
        _ => body,
    }
}

fn has_parameter(request: &Request<Body>, names: &[&str]) -> bool {
    let query = request.uri().query().unwrap_or_default();
    form_urlencoded::parse(query.as_bytes()).any(|(name, _)| names.contains(&&*name))
}

fn is_form(request: &Request<Body>) -> bool {
    let is_multipart =
        |kind: &HeaderValue| kind.as_bytes().to_ascii_lowercase().starts_with(b"multipart/form-data");
    request.method() == Method::POST && request.headers().get(CONTENT_TYPE).is_some_and(is_multipart)
}

fn carries_xml(request: &Request<Body>) -> bool {
    match *request.method() {
        Method::POST => has_parameter(request, &["delete", "uploadId"]),
        Method::PUT => has_parameter(request, &["acl", "tagging", "versioning"]),
        _ => false,
    }
}

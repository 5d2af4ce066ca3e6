//! Takes a request through its steps: the parse, the signature, the body's encoding, and then the operation.
//!
//! `s3s` finds the operation and reads its input. It sees no signature, form or chunk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, CONTENT_RANGE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::Body;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use spirula_config::options::client::S3_KEEPALIVE_INTERVAL;
use spirula_s3_class::Refusal;
use tokio::sync::mpsc;
use tracing::Instrument;

use super::body_reader::BodyReader;
use super::head::Head;
use super::payload::Payload;
use super::{form, keepalive, lenient, signature, xml};
use crate::Store;
use crate::api::{Api, BucketTags, Caller, Digests, EarlyAnswer, Fault, Result, fault, header};

pub(super) struct Frontend {
    store: Store,
    domains: Vec<String>,
    service: S3Service,
}

impl Frontend {
    pub fn new(store: Store, domains: Vec<String>) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = xml::MAX_XML;
        let api = Api(store.clone());
        let mut builder = S3ServiceBuilder::new(api.clone());
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        builder.set_auth(api.clone());
        builder.set_access(api);
        Self { store, domains, service: builder.build() }
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        let (parts, body) = request.into_parts();
        let (incoming, has_ended) = BodyReader::new(body.into());
        // The host or the path names the bucket. The query is left out of the log, since it can hold a signature.
        let host = header(&parts.headers, "host");
        let span = tracing::error_span!("request", method = %parts.method, host, path = parts.uri.path());
        let mut response = self.handle(&parts, incoming).instrument(span).await.unwrap_or_else(refusal);
        if !has_ended.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
            // `s3s` sets the status of a range for a GET, but not for a HEAD.
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        response.headers_mut().insert("x-amz-request-id", fastrand::u64(..).into());
        response.map(xml::with_controls_escaped)
    }

    async fn handle(&self, parts: &Parts, incoming: BodyReader) -> Result<Response<Body>> {
        let mut head = Head::parse(parts, &self.domains)?;
        if form::is_form(&head) {
            let (file, success) = form::open(&self.store, &mut head, incoming).await?;
            return Ok(success.answer(self.run(head, Payload::Form(file).into_body()).await?));
        }
        let chain = signature::authenticate(&self.store, &mut head).await?;
        let payload = Payload::open(&mut head, incoming, chain)?;
        let body = if carries_xml(&head) { read_xml(&mut head, payload).await? } else { payload.into_body() };
        let asks_for_attributes = head.method == Method::GET && head.has_parameter(&["attributes"]);
        let response = self.run(head, body).await?;
        Ok(if asks_for_attributes { response.map(xml::with_bare_etag) } else { response })
    }

    async fn run(&self, mut head: Head, body: Body) -> Result<Response<Body>> {
        lenient::adapt(&mut head)?;
        let (sender, mut early) = mpsc::channel(1);
        head.extensions.insert(EarlyAnswer(sender));
        let (service, request) = (self.service.clone(), head.into_request(body)?);
        let mut work = Box::pin(async move {
            let unanswered =
                |error| refusal(fault!(InternalError, "The answer cannot be written: {error:?}"));
            service.call(request).await.unwrap_or_else(unanswered)
        });
        Ok(tokio::select! {
            biased;
            response = &mut work => response,
            Some(headers) = early.recv() => {
                let interval = self.store.pool().cluster().config().get(&S3_KEEPALIVE_INTERVAL);
                keepalive::answer(headers, interval, work)
            }
        })
    }
}

fn refusal(Fault(error): Fault) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}

/// Whether a request's body is XML, as every body is but that of an object or a part.
fn carries_xml(head: &Head) -> bool {
    let is_object = head.resource.as_object().is_some();
    match head.method {
        Method::POST => true,
        Method::PUT => !is_object || head.has_parameter(&["acl", "tagging", "legal-hold", "retention"]),
        _ => false,
    }
}

async fn read_xml(head: &mut Head, payload: Payload) -> Result<Body> {
    // No request with an XML body is open to everyone, so an anonymous one is refused before its body takes any memory.
    if head.extensions.get::<Caller>().is_none() {
        return Err(Refusal::AccessDenied.into());
    }
    let xml = xml::read(payload).await?;
    if !head.has_parameter(&["uploads"]) || !xml.is_empty() {
        // The checksum header in the completion of an upload describes the object, so it is not checked against this
        // body.
        Digests::check_whole(&head.headers, &xml, !head.has_parameter(&["uploadId"]))?;
    }
    if head.method == Method::PUT && head.query.keys().all(|name| name == "x-id") {
        head.extensions.insert(BucketTags(xml::bucket_tags(&xml)?));
    }
    Ok(xml.into())
}

//! The four listings of a bucket: objects in two dialects, versions and uploads.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    CommonPrefix, DeleteMarkerEntry, EncodingType, Initiator, ListMultipartUploadsInput,
    ListMultipartUploadsOutput, ListObjectVersionsInput, ListObjectVersionsOutput, ListObjectsInput,
    ListObjectsOutput, ListObjectsV2Input, ListObjectsV2Output, MultipartUpload, Object, ObjectStorageClass,
    ObjectVersion, ObjectVersionStorageClass, Owner, StorageClass,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::{self, Listed, MAX_KEY, Position, Query};
use spirula_s3_class::records::{NULL_VERSION, Summary};

use super::fault::fault;
use super::{Reply, Result, convert};
use crate::Store;

pub(crate) fn url_encoded(text: &str) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// One page, sorted into what the answers are made of.
struct ListPage {
    encodes: bool,
    owner: Owner,
    entries: Vec<(String, Summary)>,
    common_prefixes: Option<Vec<CommonPrefix>>,
    /// The last row, if more follow.
    next: Option<Position>,
    limit: Option<i32>,
    prefix: String,
    delimiter: Option<String>,
}

/// Reads the page that a request asks for.
macro_rules! page {
    ($store:ident, $request:ident, $listed:ident, $after:expr, $limit:ident) => {{
        let input = &$request.input;
        let query = Query {
            caller: convert::caller(&$request),
            listed: Listed::$listed,
            prefix: input.prefix.clone().unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: $after,
            limit: convert::page_size(input.$limit)?,
        };
        ListPage::read($store, &input.bucket, query, input.encoding_type.as_ref()).await?
    }};
}

impl ListPage {
    async fn read(
        store: &Store,
        bucket: &str,
        query: Query,
        encoding: Option<&EncodingType>,
    ) -> Result<Self> {
        if encoding.is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return Err(fault!(InvalidArgument, "The only encoding type is url."));
        }
        if [&query.prefix, &query.delimiter, &query.after.key].iter().any(|text| text.len() > MAX_KEY + 16) {
            return Err(fault!(InvalidArgument, "A prefix, a delimiter or a marker is longer than any key."));
        }
        let listing = store.list(bucket, &query).await?;
        let mut page = Self {
            encodes: encoding.is_some(),
            owner: convert::owner(&listing.owner),
            entries: Vec::with_capacity(listing.rows.len()),
            common_prefixes: None,
            next: listing.rows.last().filter(|_| listing.truncated).map(|(place, _)| place.clone()),
            limit: Some(query.limit as i32),
            prefix: query.prefix,
            delimiter: Some(query.delimiter).filter(|delimiter| !delimiter.is_empty()),
        };
        for (Position { key, .. }, summary) in listing.rows {
            let key = if page.encodes { url_encoded(&key) } else { key };
            match summary {
                Some(summary) => page.entries.push((key, summary)),
                None => page.common_prefixes.get_or_insert_default().push(CommonPrefix { prefix: Some(key) }),
            }
        }
        Ok(page)
    }

    fn text(&self, text: &str) -> String {
        if self.encodes { url_encoded(text) } else { text.to_owned() }
    }

    fn delimiter(&self) -> Option<String> {
        self.delimiter.as_ref().map(|delimiter| self.text(delimiter))
    }

    fn next_key(&self) -> Option<String> {
        self.next.as_ref().map(|place| self.text(&place.key))
    }

    /// The id marker of the next page. A null version is given by its sequence number too, which keeps its position
    /// even if the version is deleted.
    fn next_id(&self, listed: Listed) -> Option<String> {
        self.next
            .as_ref()
            .filter(|place| place.rank != u64::MAX)
            .map(|place| convert::id(listed.rank(place.rank)))
    }

    fn objects(&mut self, with_owner: bool) -> Option<Vec<Object>> {
        let object = |(key, summary): (String, Summary)| Object {
            key: Some(key),
            e_tag: convert::etag(&summary.etag),
            last_modified: Some(convert::time(summary.modified)),
            size: Some(summary.size as i64),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            owner: with_owner.then(|| self.owner.clone()),
            ..Default::default()
        };
        Some(std::mem::take(&mut self.entries).into_iter().map(object).collect())
    }
}

pub(super) async fn list_objects(
    store: &Store,
    request: S3Request<ListObjectsInput>,
) -> Reply<ListObjectsOutput> {
    let marker = request.input.marker.clone().unwrap_or_default();
    let mut page = page!(store, request, Objects, Position::past(&marker), max_keys);
    Ok(S3Response::new(ListObjectsOutput {
        name: Some(request.input.bucket),
        // The prefix is not URL-encoded, since clients of this version of the listing do not decode it.
        prefix: Some(page.prefix.clone()),
        delimiter: page.delimiter(),
        marker: Some(page.text(&marker)),
        next_marker: page.next_key(),
        max_keys: page.limit,
        is_truncated: Some(page.next.is_some()),
        contents: page.objects(true),
        common_prefixes: page.common_prefixes,
        encoding_type: request.input.encoding_type,
        ..Default::default()
    }))
}

pub(super) async fn list_objects_v2(
    store: &Store,
    request: S3Request<ListObjectsV2Input>,
) -> Reply<ListObjectsV2Output> {
    let after = match request.input.continuation_token.as_deref().filter(|token| !token.is_empty()) {
        Some(token) => (BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .ok()
            .and_then(|key| String::from_utf8(key).ok()))
        .ok_or_else(|| fault!(InvalidArgument, "The continuation token is not one of this gateway's."))?,
        None => request.input.start_after.clone().unwrap_or_default(),
    };
    let mut page = page!(store, request, Objects, Position::past(after), max_keys);
    let input = request.input;
    Ok(S3Response::new(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: Some(page.text(&page.prefix)),
        delimiter: page.delimiter(),
        start_after: input.start_after.map(|key| page.text(&key)),
        continuation_token: input.continuation_token,
        next_continuation_token: page.next.as_ref().map(|place| BASE64_URL_SAFE_NO_PAD.encode(&place.key)),
        max_keys: page.limit,
        key_count: Some((page.entries.len() + page.common_prefixes.as_ref().map_or(0, Vec::len)) as i32),
        is_truncated: Some(page.next.is_some()),
        contents: page.objects(input.fetch_owner == Some(true)),
        common_prefixes: page.common_prefixes,
        encoding_type: input.encoding_type,
        ..Default::default()
    }))
}

async fn version_position(store: &Store, request: &S3Request<ListObjectVersionsInput>) -> Result<Position> {
    let key = request.input.key_marker.clone().unwrap_or_default();
    let sequence =
        match convert::version(request.input.version_id_marker.as_deref().filter(|id| !id.is_empty()))? {
            None => return Ok(Position::past(key)),
            Some(_) if key.is_empty() => {
                return Err(fault!(InvalidArgument, "A version marker needs a key marker."));
            }
            Some(NULL_VERSION) => {
                let address = convert::address_of(request, &request.input.bucket, &key);
                match store
                    .call(&address, &index::GET, &(address.target.clone(), Some(NULL_VERSION), false))
                    .await
                {
                    Ok((_, found)) => found.summary.sequence,
                    // The null version is gone, so its position is unknown. The key is listed from its start, since
                    // repeating versions is better than skipping any.
                    Err(error) if Refusal::of(&error) == Some(Refusal::NoSuchVersion) => u64::MAX,
                    Err(error) => return Err(error.into()),
                }
            }
            Some(sequence) => sequence,
        };
    Ok(Position { key, rank: Listed::Versions.rank(sequence) })
}

pub(super) async fn list_object_versions(
    store: &Store,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let after = version_position(store, &request).await?;
    let mut page = page!(store, request, Versions, after, max_keys);
    let (mut versions, mut markers) = (Vec::new(), Vec::new());
    for (key, summary) in std::mem::take(&mut page.entries) {
        let (key, owner, is_latest) = (Some(key), Some(page.owner.clone()), Some(summary.latest));
        let (version_id, last_modified) =
            (Some(convert::id(summary.version())), Some(convert::time(summary.modified)));
        if summary.is_marker() {
            markers.push(DeleteMarkerEntry { key, owner, is_latest, version_id, last_modified });
            continue;
        }
        let (e_tag, size) = (convert::etag(&summary.etag), Some(summary.size as i64));
        let storage_class = Some(ObjectVersionStorageClass::from_static(ObjectVersionStorageClass::STANDARD));
        let body = ObjectVersion { e_tag, size, storage_class, ..Default::default() };
        versions.push(ObjectVersion { key, owner, is_latest, version_id, last_modified, ..body });
    }
    let input = request.input;
    Ok(S3Response::new(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: Some(page.text(&page.prefix)),
        delimiter: page.delimiter(),
        key_marker: Some(page.text(&input.key_marker.unwrap_or_default())),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        next_key_marker: page.next_key(),
        next_version_id_marker: page.next_id(Listed::Versions),
        max_keys: page.limit,
        is_truncated: Some(page.next.is_some()),
        versions: Some(versions),
        delete_markers: Some(markers),
        common_prefixes: page.common_prefixes,
        encoding_type: input.encoding_type,
        ..Default::default()
    }))
}

pub(super) async fn list_multipart_uploads(
    store: &Store,
    request: S3Request<ListMultipartUploadsInput>,
) -> Reply<ListMultipartUploadsOutput> {
    let key = request.input.key_marker.clone().unwrap_or_default();
    let rank = convert::version(request.input.upload_id_marker.as_deref().filter(|id| !id.is_empty()))?;
    let page = page!(
        store,
        request,
        Uploads,
        Position { key: key.clone(), rank: rank.unwrap_or(u64::MAX) },
        max_uploads
    );
    let upload = |(key, summary): &(String, Summary)| MultipartUpload {
        key: Some(key.clone()),
        upload_id: Some(convert::id(summary.sequence)),
        initiated: Some(convert::time(summary.modified)),
        initiator: Some(Initiator {
            id: page.owner.id.clone(),
            display_name: page.owner.display_name.clone(),
        }),
        owner: Some(page.owner.clone()),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        ..Default::default()
    };
    let input = request.input;
    Ok(S3Response::new(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: Some(page.text(&page.prefix)),
        delimiter: page.delimiter(),
        key_marker: Some(page.text(&key)),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        next_key_marker: page.next_key(),
        next_upload_id_marker: page.next_id(Listed::Uploads),
        max_uploads: page.limit,
        is_truncated: Some(page.next.is_some()),
        uploads: Some(page.entries.iter().map(upload).collect()),
        common_prefixes: page.common_prefixes,
        encoding_type: input.encoding_type,
        ..Default::default()
    }))
}

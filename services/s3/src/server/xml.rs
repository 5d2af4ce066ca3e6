//! What `s3s` leaves undone in XML: limits on what comes in, tags that it does not know, and escapes in what goes out.

use bytes::{Bytes, BytesMut};
use s3s::Body;
use s3s::dto::{BucketInfo, LocationInfo, Tag, Tagging};
use s3s::xml::{DeError, Deserialize, Deserializer};

use super::payload::Payload;
use crate::api::{Fault, Result, fault};

pub(super) const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
/// Enough for a list of 10,000 parts with their checksums, or of 1,000 keys.
pub(super) const MAX_XML: usize = 4 << 20;
const MAX_DEPTH: usize = 16;

pub(super) async fn read(mut payload: Payload) -> Result<Bytes> {
    let mut xml = BytesMut::new();
    while let Some(data) = payload.next().await? {
        if xml.len() + data.len() > MAX_XML {
            return Err(fault!(MaxMessageLengthExceeded, "An XML body can take {MAX_XML} bytes."));
        }
        xml.extend_from_slice(&data);
    }
    check(&xml).map(|()| xml.freeze())
}

fn check(xml: &[u8]) -> Result<()> {
    let mut depth = 0usize;
    for rest in xml.split(|byte| *byte == b'<').skip(1) {
        let tag = rest.split(|byte| *byte == b'>').next().unwrap_or_default();
        match tag {
            [b'?', ..] | [b'!', b'-', b'-', ..] => {}
            // `s3s` would drop the text of a CDATA section, and so act on another key than the one named.
            [b'!', ..] => return Err(fault!(MalformedXML, "CDATA and DOCTYPE are not accepted.")),
            [b'/', ..] => depth = depth.saturating_sub(1),
            [.., b'/'] => {}
            _ if depth == MAX_DEPTH => {
                return Err(fault!(MalformedXML, "XML can nest {MAX_DEPTH} elements deep."));
            }
            _ => depth += 1,
        }
    }
    Ok(())
}

fn malformed(error: DeError) -> Fault {
    fault!(MalformedXML, "The XML cannot be read: {error}.")
}

/// The tags in the body of a CreateBucket. `s3s` skips them, and any other element that it does not know.
pub(super) fn bucket_tags(xml: &[u8]) -> Result<Vec<Tag>> {
    let mut tags = Vec::new();
    if xml.is_empty() {
        return Ok(tags);
    }
    let element = |reader: &mut Deserializer, name: &[u8]| match name {
        b"Tags" => reader.list_content("Tag").map(|list: Vec<Tag>| tags.extend(list)),
        b"LocationConstraint" => reader.content::<String>().map(drop),
        b"Location" => reader.content::<LocationInfo>().map(drop),
        b"Bucket" => reader.content::<BucketInfo>().map(drop),
        _ => Err(DeError::UnexpectedTagName),
    };
    let mut reader = Deserializer::new(xml);
    reader
        .named_element("CreateBucketConfiguration", |reader| reader.for_each_element(element))
        .map_err(malformed)?;
    Ok(tags)
}

/// Turns the tags of a form into the value of `x-amz-tagging`.
pub(super) fn tags_as_header(xml: &str) -> Result<String> {
    check(xml.as_bytes())?;
    let tags = Tagging::deserialize(&mut Deserializer::new(xml.as_bytes())).map_err(malformed)?.tag_set;
    let pairs = tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

/// Changes the text of an answer that is XML. An object's body is a stream, and is left alone.
fn edit(body: Body, change: impl FnOnce(&str) -> Option<String>) -> Body {
    let changed = body.bytes().and_then(|xml| change(str::from_utf8(&xml).ok()?));
    changed.map_or(body, Body::from)
}

/// Escapes control characters in XML. A parser reads a bare carriage return as a line feed, so a key with one would be
/// listed as another key.
pub(super) fn with_controls_escaped(body: Body) -> Body {
    let is_control = |c: char| c < ' ' && c != '\n' && c != '\t';
    let escape = |mut text: String, c| {
        match is_control(c) {
            true => text += &format!("&#{};", u32::from(c)),
            false => text.push(c),
        }
        text
    };
    edit(body, |xml| xml.contains(is_control).then(|| xml.chars().fold(String::new(), escape)))
}

/// Removes the quotes from the ETag in an object's attributes. `s3s` quotes every ETag, but S3 does not quote that one.
pub(super) fn with_bare_etag(body: Body) -> Body {
    edit(body, |xml| Some(xml.replacen("<ETag>\"", "<ETag>", 1).replacen("\"</ETag>", "</ETag>", 1)))
}

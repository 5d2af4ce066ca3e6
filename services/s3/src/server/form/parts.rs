//! Reads `multipart/form-data`: the fields into memory, and then the file as a stream.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bytes::{Bytes, BytesMut};
use memchr::memmem;

use crate::api::{Fault, Result, fault};
use crate::server::body_reader::{BodyReader, Until};

/// The most bytes before the content of the file. As many may follow it, and are ignored.
const MAX_FIELDS: usize = 64 << 10;
/// The longest boundary that is accepted, which is more than the 70 bytes that RFC 2046 allows.
const MAX_BOUNDARY: usize = 200;
const VARIABLE: &str = "${filename}";

/// A form's fields, by their names in lower case.
pub(super) type Fields = BTreeMap<String, String>;

pub(in crate::server) struct File {
    incoming: BodyReader,
    delimiter: Vec<u8>,
    /// The bytes of the body that came before the file's.
    offset: usize,
    /// What has arrived, but may be the start of the delimiter.
    held: BytesMut,
    size: u64,
    has_ended: bool,
    pub(super) allowed_sizes: RangeInclusive<u64>,
}

fn malformed(rule: &str) -> Fault {
    fault!(MalformedPOSTRequest, "{rule}")
}

fn too_long() -> Fault {
    fault!(MaxPostPreDataLengthExceededError, "A form's fields can take {MAX_FIELDS} bytes.")
}

/// A parameter of a header such as `form-data; name=file; filename="a;b"`. Browsers escape nothing in quotes.
fn parameter<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (name, after) = rest.split_once('=')?;
        let value;
        (value, rest) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(';').map_or((after.trim(), ""), |(value, rest)| (value.trim(), rest)),
        };
        if name.rsplit(';').next()?.trim().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
    }
}

/// Reads up to the content of the file, and puts its name in place of `${filename}` in the fields.
pub(super) async fn read(incoming: BodyReader, content_type: &str) -> Result<(Fields, File)> {
    let boundary =
        parameter(content_type, "boundary").filter(|text| (1..=MAX_BOUNDARY).contains(&text.len()));
    let delimiter = format!("\r\n--{}", boundary.ok_or_else(|| malformed("A form needs a boundary."))?);
    let mut file = File {
        incoming,
        delimiter: delimiter.clone().into_bytes(),
        offset: 0,
        held: BytesMut::new(),
        size: 0,
        has_ended: false,
        allowed_sizes: 0..=0,
    };
    let mut fields = Fields::new();
    file.text_before(&delimiter[2..]).await?;
    let path = loop {
        let headers = file.text_before("\r\n\r\n").await?;
        let is_disposition = |line: &&str| line.to_ascii_lowercase().starts_with("content-disposition:");
        let disposition = headers.split("\r\n").find(is_disposition).unwrap_or_default();
        let name = parameter(disposition, "name").ok_or_else(|| malformed("Each field needs a name."))?;
        if name.eq_ignore_ascii_case("file") {
            break parameter(disposition, "filename").unwrap_or_default().to_owned();
        }
        let value = file.text_before(&delimiter).await?;
        if fields.insert(name.to_ascii_lowercase(), value.clone()).is_some_and(|other| other != value) {
            return Err(fault!(InvalidArgument, "The field {name:?} has two values."));
        }
    };
    // Some browsers send the file's whole path, of which only the last part is used.
    let name = path.rsplit(['/', '\\']).next().unwrap_or_default();
    let uses: usize = fields.values().map(|value| value.matches(VARIABLE).count()).sum();
    if file.offset + uses * name.len().saturating_sub(VARIABLE.len()) > MAX_FIELDS {
        return Err(too_long());
    }
    fields.values_mut().for_each(|value| *value = value.replace(VARIABLE, name));
    Ok((fields, file))
}

impl File {
    async fn text_before(&mut self, separator: &str) -> Result<String> {
        match self.incoming.until(separator.as_bytes(), MAX_FIELDS - self.offset).await? {
            Until::Found(text) => {
                self.offset += text.len() + separator.len();
                String::from_utf8(text.into()).map_err(|_| malformed("A form's fields must be in UTF-8."))
            }
            Until::Ended(_) => Err(malformed("A form needs fields, and then one named file.")),
            Until::TooLong => Err(too_long()),
        }
    }

    /// The most that the file can take of a body of this length.
    pub(super) fn max_size_in(&self, length: u64) -> u64 {
        length.saturating_sub((self.offset + self.delimiter.len()) as u64)
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.has_ended {
            return self.finish().await.map(|()| None);
        }
        let data = self.incoming.next().await?.ok_or_else(|| malformed("The form ends inside its file."))?;
        self.held.extend_from_slice(&data);
        let end = memmem::find(&self.held, &self.delimiter);
        let data = self.held.split_to(end.unwrap_or(self.held.len().saturating_sub(self.delimiter.len())));
        (self.size, self.has_ended) = (self.size + data.len() as u64, end.is_some());
        if self.size > *self.allowed_sizes.end() {
            return Err(fault!(EntityTooLarge, "The file can take {} bytes.", self.allowed_sizes.end()));
        }
        Ok(Some(data.freeze()))
    }

    async fn finish(&mut self) -> Result<()> {
        if self.size < *self.allowed_sizes.start() {
            return Err(fault!(EntityTooSmall, "The file must have {} bytes.", self.allowed_sizes.start()));
        }
        let mut after = self.held.len();
        while after <= MAX_FIELDS {
            let Some(data) = self.incoming.next().await? else { return Ok(()) };
            after += data.len();
        }
        Err(too_long())
    }
}

#[cfg(test)]
mod tests {
    use futures::stream;
    use s3s::dto::StreamingBlob;

    use super::*;

    #[tokio::test]
    async fn a_form_reads_the_same_wherever_its_packets_end() {
        let content = "a\r\n--edg\r\n-\r\n\r\n--";
        let form = format!(
            "--edge\r\nContent-Disposition: form-data; name=\"Key\"\r\n\r\nup/${{filename}}\r\n\
             --edge\r\ncontent-disposition: form-data; filename=\"; name=x\"; name=file\r\n\r\n{content}\r\n\
             --edge\r\nContent-Disposition: form-data; name=submit\r\n\r\nGo\r\n--edge--\r\n"
        );
        for size in 1..=form.len() {
            let packets: Vec<_> = form.as_bytes().chunks(size).map(Bytes::copy_from_slice).collect();
            let body = StreamingBlob::wrap(stream::iter(packets.into_iter().map(std::io::Result::Ok)));
            let (incoming, _) = BodyReader::new(body.into());
            let (fields, mut file) = read(incoming, "multipart/form-data; boundary=edge").await.unwrap();
            assert_eq!(fields, Fields::from([("key".into(), "up/; name=x".into())]));
            file.allowed_sizes = 0..=100;
            let mut read = Vec::new();
            while let Some(data) = file.next().await.unwrap() {
                read.extend(data);
            }
            assert_eq!(read, content.as_bytes(), "in packets of {size}");
        }
    }
}

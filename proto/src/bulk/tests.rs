//! Messages survive any cutting of the body, damage is caught, and large fields are not copied.

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use http_body::{Body as _, Frame};
use tonic::body::Body;
use tonic::{Code, Status};

use super::*;
use crate::pb::osd::{Envelope, PeerFrame};

fn message(sizes: &[usize]) -> PeerFrame {
    let payloads = sizes.iter().map(|size| (0..*size).map(|at| at as u8).collect()).collect();
    PeerFrame { ack: 7, messages: vec![Envelope { header: "head".into(), payloads }], ..PeerFrame::default() }
}

fn parts_of(messages: Vec<PeerFrame>) -> Vec<Bytes> {
    let mut body = std::pin::pin!(Outgoing::of_client(stream::iter(messages).map(Ok).boxed()));
    let next = || poll_fn(|context| body.as_mut().poll_frame(context)).now_or_never().unwrap();
    std::iter::from_fn(next).map(|frame| frame.unwrap().into_data().unwrap()).collect()
}

struct Parts(std::vec::IntoIter<Bytes>);

impl http_body::Body for Parts {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Poll::Ready(self.0.next().map(|part| Ok(Frame::data(part))))
    }
}

fn read(body: Body) -> Result<Vec<PeerFrame>, Code> {
    let mut incoming = Incoming::new(body, 1 << 20);
    let next = || incoming.message().now_or_never().unwrap().map_err(|status| status.code()).transpose();
    std::iter::from_fn(next).collect()
}

fn receive(parts: Vec<Bytes>) -> Result<Vec<PeerFrame>, Code> {
    read(Body::new(Parts(parts.into_iter())))
}

#[test]
fn messages_survive_however_the_body_is_cut() {
    let sent = vec![message(&[3, 70_000, 0, 80_000]), PeerFrame::default(), message(&[2000])];
    let whole = parts_of(sent.clone()).concat();
    for size in [1, 2, 7, 300, 16_384, whole.len()] {
        assert_eq!(receive(whole.chunks(size).map(Bytes::copy_from_slice).collect()), Ok(sent.clone()));
    }
}

#[test]
fn a_large_field_is_copied_by_neither_end() {
    let sent = message(&[100_000]);
    let received = receive(parts_of(vec![sent.clone()])).unwrap();
    assert_eq!(received[0].messages[0].payloads[0].as_ptr(), sent.messages[0].payloads[0].as_ptr());
}

#[test]
fn no_flipped_bit_changes_a_message_unnoticed() {
    let sent = vec![message(&[40])];
    let whole = parts_of(sent.clone()).concat();
    for bit in 0..whole.len() * 8 {
        let mut damaged = whole.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(receive(vec![damaged.into()]).ok().is_none_or(|received| received == sent), "bit {bit}");
    }
}

#[test]
fn a_message_past_the_limit_or_cut_short_is_an_error() {
    assert_eq!(receive(parts_of(vec![message(&[2 << 20])])[..1].to_vec()), Err(Code::OutOfRange));
    assert_eq!(receive(parts_of(vec![message(&[100_000])])[..1].to_vec()), Err(Code::DataLoss));
}

#[test]
fn a_server_ends_its_stream_with_its_status() {
    let ending = |last| Body::new(Outgoing::of_server(stream::iter([Ok(message(&[1])), last]).boxed()));
    assert_eq!(read(ending(Err(Status::aborted("enough")))), Err(Code::Aborted));
    assert_eq!(read(ending(Ok(message(&[2])))), Ok(vec![message(&[1]), message(&[2])]));
}

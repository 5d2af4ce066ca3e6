//! Values that RocksDB would take for its own records, if it ever read them as such.

use spirula_wal::checksum;

/// No test writes this key.
pub const FOREIGN_KEY: &[u8] = b"foreign";

/// A log record of a batch that puts the foreign key in the first column. With a log's number, it has the format
/// of a recycled log.
pub fn log_record(sequence: u64, log: Option<u32>) -> Vec<u8> {
    const PUT_IN_FAMILY: u8 = 5;
    let put = [&[PUT_IN_FAMILY, 1, FOREIGN_KEY.len() as u8], FOREIGN_KEY, &[1, b'!']].concat();
    let batch = [&sequence.to_le_bytes()[..], &1u32.to_le_bytes(), &put].concat();
    let kind = log.map_or(vec![1], |log| [&[5], &log.to_le_bytes()[..]].concat());
    let covered = [&kind[..], &batch].concat();
    [&checksum(&covered).to_le_bytes()[..], &(batch.len() as u16).to_le_bytes(), &covered].concat()
}

pub fn blob_record(key: &[u8], value: &[u8]) -> Vec<u8> {
    let lengths = [key.len() as u64, value.len() as u64, 0].map(u64::to_le_bytes).concat();
    let body = [key, value].concat();
    [&lengths[..], &checksum(&lengths).to_le_bytes(), &checksum(&body).to_le_bytes(), &body].concat()
}

pub fn value(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let record = match random.u8(..5) {
        0 => log_record(1 << 40, None),
        1 => log_record(random.u64(..2000), None),
        2 => log_record(random.u64(..2000), Some(random.u32(..60))),
        3 => blob_record(&random.u32(..100).to_be_bytes(), b"forged"),
        _ => vec![0],
    };
    let skipped = random.usize(..record.len());
    let mut value = record.repeat(len / record.len() + 2);
    value.drain(..skipped);
    value.truncate(len);
    value
}

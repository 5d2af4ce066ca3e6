//! All that an NBD client sends, from its handshake on.

use bytes::BufMut;
use futures::executor::block_on;

pub fn run(input: &[u8]) -> bool {
    block_on(spirula_rbd::nbd::replay::replay(input)).is_ok_and(|accepted| accepted > 0)
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

/// The options, and then a request of each command, which ends with a disconnect.
fn conversation(options: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut sent = vec![0, 0, 0, 3];
    for (option, data) in options {
        sent.put_slice(b"IHAVEOPT");
        sent.put_u32(*option);
        sent.put_u32(data.len() as u32);
        sent.put_slice(data);
    }
    for command in [0, 1, 3, 4, 6, 7, 2] {
        sent.put_u32(0x2560_9513);
        sent.put_u32(command);
        sent.put_u64(1);
        sent.put_u64(4096);
        sent.put_u32(8);
        sent.put_bytes(7, if command == 1 { 8 } else { 0 });
    }
    sent
}

pub fn seeds() -> Vec<Vec<u8>> {
    let go = |name| [string(name), vec![0, 1, 0, 3]].concat();
    let context = [string("a"), vec![0, 0, 0, 1], string("base:allocation")].concat();
    vec![
        conversation(&[(1, b"a".into())]),
        conversation(&[(3, vec![]), (6, go("a")), (7, go("a@s"))]),
        conversation(&[(8, vec![]), (9, context.clone()), (10, context), (7, go("a"))]),
    ]
}

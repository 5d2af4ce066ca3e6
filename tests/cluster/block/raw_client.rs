//! An NBD client that sends exactly what it is told, with its numbers taken from the specification.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::server::Server;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;
pub const BLOCK_STATUS: u16 = 7;

pub const GO: u32 = 7;
pub const ACK: u32 = 1;

pub struct RawClient {
    pub socket: TcpStream,
    cookie: u64,
}

pub fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

impl RawClient {
    /// Reads the greeting, and answers with these flags.
    pub async fn greet(server: &Server, flags: u32) -> Self {
        let socket = TcpStream::connect(&server.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let mut client = Self { socket, cookie: 0 };
        assert_eq!(client.take(18).await, b"NBDMAGICIHAVEOPT\0\x03");
        client.socket.write_u32(flags).await.unwrap();
        client
    }

    /// A connection to an export, with simple replies.
    pub async fn open(server: &Server, export: &str) -> Self {
        let mut client = Self::greet(server, 3).await;
        assert_eq!(client.go(export).await, ACK);
        client
    }

    pub async fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.socket.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    pub async fn send_option(&mut self, option: u32, data: &[u8]) {
        let parts: [&[u8]; 4] =
            [b"IHAVEOPT", &option.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data];
        self.socket.write_all(&parts.concat()).await.unwrap();
    }

    /// The type of the option's last reply.
    pub async fn option(&mut self, option: u32, data: &[u8]) -> u32 {
        self.send_option(option, data).await;
        loop {
            assert_eq!(self.socket.read_u64().await.unwrap(), 0x3e889045565a9);
            assert_eq!(self.socket.read_u32().await.unwrap(), option);
            let (kind, length) =
                (self.socket.read_u32().await.unwrap(), self.socket.read_u32().await.unwrap());
            self.take(length as usize).await;
            if kind == ACK || kind >> 31 == 1 {
                return kind;
            }
        }
    }

    pub async fn go(&mut self, export: &str) -> u32 {
        self.option(GO, &[string(export), vec![0, 0]].concat()).await
    }

    pub async fn send(&mut self, command: u16, flags: u16, offset: u64, length: u32, data: &[u8]) {
        self.cookie += 1;
        let kind = [0x2560_9513, u32::from(flags) << 16 | u32::from(command)].map(u32::to_be_bytes);
        let place = [self.cookie, offset].map(u64::to_be_bytes);
        let request = [kind.as_flattened(), place.as_flattened(), &length.to_be_bytes(), data];
        self.socket.write_all(&request.concat()).await.unwrap();
    }

    /// The error of the next simple reply, or `None` if the server has hung up.
    pub async fn reply(&mut self) -> Option<u32> {
        assert_eq!(self.socket.read_u32().await.ok()?, 0x6744_6698);
        let error = self.socket.read_u32().await.unwrap();
        assert!((1..=self.cookie).contains(&self.socket.read_u64().await.unwrap()));
        Some(error)
    }

    /// The type and the payload of a structured reply that has one chunk.
    pub async fn chunk(&mut self) -> (u16, Vec<u8>) {
        assert_eq!(self.take(6).await, [0x66, 0x8e, 0x33, 0xef, 0, 1]);
        let kind = self.socket.read_u16().await.unwrap();
        assert_eq!(self.socket.read_u64().await.unwrap(), self.cookie);
        let length = self.socket.read_u32().await.unwrap();
        (kind, self.take(length as usize).await)
    }

    /// The error of a command that has no data either way.
    pub async fn ask(&mut self, command: u16, flags: u16, offset: u64, length: u32) -> u32 {
        self.send(command, flags, offset, length, &[]).await;
        self.reply().await.unwrap()
    }

    pub async fn write(&mut self, offset: u64, data: &[u8]) -> u32 {
        self.send(WRITE, 0, offset, data.len() as u32, data).await;
        self.reply().await.unwrap()
    }

    pub async fn read(&mut self, offset: u64, length: u32) -> Vec<u8> {
        assert_eq!(self.ask(READ, 0, offset, length).await, 0);
        self.take(length as usize).await
    }

    pub async fn assert_closed(mut self) {
        assert!(!matches!(self.socket.read(&mut [0]).await, Ok(1)));
    }

    pub async fn disconnect(mut self) {
        self.send(DISCONNECT, 0, 0, 0, &[]).await;
        self.assert_closed().await;
    }
}

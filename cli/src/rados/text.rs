//! How names, values and listings are written out.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;

use anyhow::{Context as _, Result};
use futures::{Stream, TryStreamExt};
use serde_json::{Value, json};

use crate::context::{Context, Format};

/// Text with its control characters escaped, so that a name cannot send commands to a terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            if letter.is_control() { text.extend(letter.escape_default()) } else { text.push(letter) }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// A string, or `{"hex": …}` for bytes that are not UTF-8.
pub fn to_json(bytes: &[u8]) -> Value {
    let hex = || bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    std::str::from_utf8(bytes).map_or_else(|_| json!({"hex": hex()}), Value::from)
}

/// A value under its title, in the form of `hexdump -C`.
pub fn hexdump(title: &str, bytes: &[u8]) -> String {
    let mut text = format!("{title} ({} bytes) :\n", bytes.len());
    for (row, chunk) in bytes.chunks(16).enumerate() {
        let _ = write!(text, "{:08x} ", row * 16);
        for column in 0..16 {
            let byte = chunk.get(column).map_or_else(|| "  ".to_owned(), |byte| format!("{byte:02x}"));
            text.extend([if column == 8 { "  " } else { " " }, &byte]);
        }
        let letters = chunk.iter().map(|byte| if (b' '..=b'~').contains(byte) { *byte as char } else { '.' });
        let _ = writeln!(text, "  |{}|", letters.collect::<String>());
    }
    text + &format!("{:08x}\n", bytes.len())
}

/// A file, or standard output for `-`.
pub struct Sink {
    writer: BufWriter<Box<dyn Write>>,
    terminal: bool,
}

impl Sink {
    pub fn open(path: &Path) -> Result<Self> {
        if path == "-" {
            return Ok(Self::stdout());
        }
        let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { terminal: file.is_terminal(), writer: BufWriter::new(Box::new(file)) })
    }

    pub fn stdout() -> Self {
        Self { writer: BufWriter::new(Box::new(io::stdout())), terminal: io::stdout().is_terminal() }
    }

    /// Writes exactly these bytes, with nothing escaped or added.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).and_then(|()| self.writer.flush()).context("cannot write the output")
    }

    /// Writes a value as it is, or as JSON if that was asked for. On a terminal it ends the line, so that the prompt
    /// starts on a new one.
    pub fn value(mut self, context: &Context, bytes: &[u8]) -> Result<()> {
        if context.format != Format::Plain {
            return context.show(&to_json(bytes), |_| String::new());
        }
        self.write(bytes)?;
        self.write(if self.terminal && !bytes.is_empty() && !bytes.ends_with(b"\n") { b"\n" } else { b"" })
    }

    /// Writes a name and then `then`. The name is escaped for a terminal, and left as it is for a program.
    pub fn name(&mut self, name: &[u8], then: &str) -> io::Result<()> {
        if self.terminal {
            self.writer.write_all(printable(name).as_bytes())
        } else {
            self.writer.write_all(name)
        }?;
        self.writer.write_all(then.as_bytes())
    }

    /// Writes items as they arrive: as a list in JSON or YAML, or else as lines.
    pub async fn list<T>(
        mut self,
        context: &Context,
        mut items: impl Stream<Item = spirula_client::Result<T>> + Unpin,
        json: impl Fn(&T) -> Value,
        plain: impl Fn(&mut Self, &T) -> io::Result<()>,
    ) -> Result<()> {
        let mut separator = "[";
        while let Some(item) = items.try_next().await? {
            match context.format {
                Format::Plain => plain(&mut self, &item)?,
                Format::Json => write!(self.writer, "{separator}{}", json(&item))?,
                Format::JsonPretty => write!(self.writer, "{separator}\n  {}", json(&item))?,
                Format::Yaml => writeln!(self.writer, "{}", crate::yaml::render(&json!([json(&item)])))?,
            }
            separator = ",";
        }
        self.write(match context.format {
            Format::Plain => b"",
            _ if separator == "[" => b"[]\n",
            Format::Json => b"]\n",
            Format::JsonPretty => b"\n]\n",
            Format::Yaml => b"",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hexdump_pads_its_last_row() {
        let row = "00000000  68 69 00                                          |hi.|";
        assert_eq!(hexdump("value", b"hi\0"), format!("value (3 bytes) :\n{row}\n00000003\n"));
    }

    #[test]
    fn odd_bytes_stay_text() {
        assert_eq!(printable(b"caf\xc3\xa9 \x1b[2J\xff"), "café \\u{1b}[2J\\xff");
        assert_eq!(to_json(b"\xff\0"), json!({"hex": "ff00"}));
    }
}

//! Compiles the `.proto` files of version 2, with no need for `protoc`, and lists their fields for a test.

use std::error::Error;
use std::path::PathBuf;

use protox::prost_reflect::{DescriptorPool, Kind};

const FOLDER: &str = "src/format/v2";
const FILES: [&str; 3] = ["records.proto", "reply.proto", "messages.proto"];

/// A line for each field and enum value: all that a stored record or a peer relies on.
fn fields(pool: &DescriptorPool) -> String {
    let short = |name: &str| name.trim_start_matches("spirula.pg.").to_owned();
    let mut lines = Vec::new();
    for message in pool.all_messages() {
        for field in message.fields() {
            let kind = match field.kind() {
                Kind::Message(message) => short(message.full_name()),
                Kind::Enum(kind) => short(kind.full_name()),
                scalar => format!("{scalar:?}"),
            };
            let shape = match field.containing_oneof() {
                _ if field.field_descriptor_proto().proto3_optional() => format!("{kind}?"),
                Some(oneof) => format!("{kind} in {}", oneof.name()),
                None if field.is_list() => format!("[{kind}]"),
                None => kind,
            };
            lines.push(format!(
                "{} {} {} {shape}\n",
                short(message.full_name()),
                field.number(),
                field.name()
            ));
        }
    }
    for kind in pool.all_enums() {
        let name = short(kind.full_name());
        lines.extend(kind.values().map(|value| format!("{name} {} {}\n", value.number(), value.name())));
    }
    lines.concat()
}

fn main() -> Result<(), Box<dyn Error>> {
    FILES.iter().for_each(|file| println!("cargo::rerun-if-changed={FOLDER}/{file}"));
    let descriptors = protox::compile(FILES, [FOLDER]).map_err(|error| format!("{error:?}"))?;
    let pool = DescriptorPool::from_file_descriptor_set(descriptors.clone())?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("fields.txt"), fields(&pool))?;
    Ok(prost_build::Config::new().bytes(["."]).compile_fds(descriptors)?)
}

//! Compiles every file in `proto/`, with no need for `protoc`.

use std::error::Error;
use std::fs;
use std::path::PathBuf;

use protox::prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, FileDescriptorProto, MethodDescriptorProto,
};

/// Each call, with its name as `PACKAGE.SERVICE/METHOD`.
fn calls(file: &FileDescriptorProto) -> impl Iterator<Item = (String, &MethodDescriptorProto)> {
    file.service.iter().flat_map(move |service| {
        service
            .method
            .iter()
            .map(move |call| (format!("{}.{}/{}", file.package(), service.name(), call.name()), call))
    })
}

/// A line for each call, field and enum value: all that a peer of another release relies on.
fn promises(file: &FileDescriptorProto) -> Vec<String> {
    let stream = |is_stream| if is_stream { "stream " } else { "" };
    let mut lines = Vec::from_iter(calls(file).map(|(name, call)| {
        let (up, down) = (stream(call.client_streaming()), stream(call.server_streaming()));
        format!("{name}({up}{}) {down}{}\n", call.input_type(), call.output_type())
    }));
    describe(file.package(), &file.message_type, &file.enum_type, &mut lines);
    lines
}

fn describe(
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
    lines: &mut Vec<String>,
) {
    for kind in enums {
        let values = kind.value.iter();
        lines.extend(
            values.map(|value| format!("{scope}.{} {} {}\n", kind.name(), value.number(), value.name())),
        );
    }
    for message in messages {
        let name = format!("{scope}.{}", message.name());
        for field in &message.field {
            let group = field.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let group = group.map(|group| format!(" in {group}")).unwrap_or_default();
            let kind = field.type_name.clone().unwrap_or_else(|| format!("{:?}", field.r#type()));
            lines.push(format!(
                "{name} {} {} {:?} {kind}{group}\n",
                field.number(),
                field.name(),
                field.label()
            ));
        }
        describe(&name, &message.nested_type, &message.enum_type, lines);
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = Vec::new();
    for entry in fs::read_dir("proto")? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    files.sort();
    let descriptors = protox::compile(files, ["proto"]).map_err(|error| format!("{error:?}"))?;
    let paths = descriptors.file.iter().flat_map(calls).map(|(name, _)| format!("/{name}\n"));
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    fs::write(out.join("calls.txt"), paths.collect::<String>())?;
    fs::write(out.join("schema.txt"), descriptors.file.iter().flat_map(promises).collect::<String>())?;
    // With no transport in the generated code, `spirula-net` is the only way to a connection.
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .extern_path(".spirula.client.RequestFrame", "crate::client::RequestFrame")
        .include_file("packages.rs")
        .compile_fds(descriptors)?;
    Ok(())
}

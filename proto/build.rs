//! Compiles every file in `proto/`, with no need for `protoc`.

use std::error::Error;
use std::fs;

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
    let mut calls = String::new();
    for file in &descriptors.file {
        for service in &file.service {
            let start = format!("/{}.{}/", file.package(), service.name());
            calls.extend(service.method.iter().flat_map(|method| [&start, method.name(), "\n"]));
        }
    }
    fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("calls.txt"), calls)?;
    // With no transport in the generated code, `net` is the only way to a connection.
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .extern_path(".spirula.client.RequestFrame", "crate::client::RequestFrame")
        .include_file("packages.rs")
        .compile_fds(descriptors)?;
    Ok(())
}

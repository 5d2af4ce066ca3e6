//! The examples that a new user meets first, run as they are written.

use std::path::Path;

use tokio::process::Command;

use crate::fixture::{SPIRULA, TestCluster, free_address, output_of};

/// The shell block under a heading of the README.
fn block(heading: &str) -> &'static str {
    let section = include_str!("../../README.md").split_once(&format!("### {heading}\n")).unwrap().1;
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

/// Runs a block in an empty home, and then stops the servers that it left. Its ports become free ones.
async fn run(heading: &str) -> String {
    let (cluster, home) = (TestCluster::start(&["--osds", "3"]).await, tempfile::tempdir().unwrap());
    std::fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/README.md"), home.path().join("README.md")).unwrap();
    let address = free_address();
    let script = block(heading).replace("127.0.0.1:10809", &address).replace("127.0.0.1:7480", &address);
    let mut shell = Command::new("bash");
    let stop_servers = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT";
    shell.args(["-eo", "pipefail", "-c", &format!("{stop_servers}\n{script}")]);
    shell.env_clear().env("PATH", format!("{}:/usr/bin:/bin", programs().display()));
    shell.env("AWS_EC2_METADATA_DISABLED", "true").env("HOME", home.path()).current_dir(&home);
    output_of(shell.env("SPIRULA_CONF", cluster.conf())).await
}

fn programs() -> &'static Path {
    Path::new(SPIRULA).parent().unwrap()
}

#[tokio::test]
async fn the_tour_of_objects_works() {
    let output = run("Objects").await;
    assert!(output.contains("colour"), "{output}");
}

#[tokio::test]
async fn the_tour_of_block_images_works() {
    let output = run("Block images").await;
    assert!(output.contains("read 4096/4096 bytes"), "{output}");
}

#[tokio::test]
async fn the_tour_of_s3_works() {
    let output = run("S3").await;
    assert!(output.trim_end().ends_with(" README.md"), "{output}");
}

mod mounts {
    #[tokio::test]
    async fn the_tour_of_files_works() {
        let output = super::run("Files").await;
        assert!(output.contains("# Spirula"), "{output}");
    }
}

#[tokio::test]
async fn the_example_of_the_client_library_works() {
    let mut tour = Command::new(programs().join("examples/tour"));
    let output = output_of(tour.env("SPIRULA_CONF", TestCluster::shared().await.conf())).await;
    assert!(output.starts_with("first\nsecond\nthird\nkind = list\nsha256 = "), "{output}");
}

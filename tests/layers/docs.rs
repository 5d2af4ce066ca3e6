//! The pages that guide a reader through the code name only files that exist.

use std::path::Path;

const PAGES: [&str; 3] = ["CONTRIBUTING.md", "docs/architecture.md", "docs/formats.md"];
/// `docs/formats.md` names the PG's files from its own folder.
const FOLDERS: [&str; 2] = [".", "osd/pg/src"];

#[test]
fn every_source_file_that_a_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let pages = PAGES.map(|page| std::fs::read_to_string(root.join(page)).unwrap());
    let quoted = pages.iter().flat_map(|page| page.split('`'));
    let is_path = |text: &&str| text.contains('/') && text.ends_with(".rs") && !text.contains(' ');
    let paths = Vec::from_iter(quoted.filter(is_path));
    assert!(paths.len() > 20, "{paths:?}");
    let exists = |path: &str| FOLDERS.iter().any(|folder| root.join(folder).join(path).exists());
    let absent = Vec::from_iter(paths.iter().filter(|path| !exists(path)));
    assert!(absent.is_empty(), "{absent:?}");
}

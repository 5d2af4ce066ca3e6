//! The Debian package, unpacked into a folder.

use std::path::Path;

use tokio::process::Command;

use crate::fixture::{SPIRULA, TestCluster, output_of};

const USE_IT: &str = r#"
    spirula cluster up --dir "$0" --osds 3
    echo stored | spirula rados -p data put hello -
    spirula with-librados /usr/bin/python3 -c '
import rados
with rados.Rados(conffile="") as cluster:
    assert cluster.open_ioctx("data").read("hello") == b"stored\n"'

    source usr/share/bash-completion/completions/spirula
    COMP_WORDS=(spirula osd ok-to) COMP_CWORD=2
    _spirula spirula ok-to osd
    test "${COMPREPLY[*]}" = ok-to-stop

    zgrep -q 'no\\-cleanup' usr/share/man/man1/spirula-rados-bench.1.gz
    for role in mon mgr osd; do
        zgrep -q keyring usr/share/man/man8/spirula-$role.8.gz
        zcat usr/share/man/man8/spirula-$role.8.gz | grep -qF "$(spirula-$role -h | head -1 | cut -d' ' -f1-3)"
        test -x ".$(sed -n 's/^ExecStart=\([^ ]*\).*/\1/p' lib/systemd/system/spirula-$role@.service)"
    done

    # `cargo install` gives no library.
    rm usr/lib/libspirula_rados.so
    spirula with-librados true 2>&1 | grep -q 'cargo build .* -p spirula-rados'
"#;

#[tokio::test]
async fn what_the_package_holds_runs_a_cluster_away_from_the_checkout() {
    let (root, cluster) = (tempfile::tempdir().unwrap(), TestCluster::vacant());
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package"));
    build.env("SPIRULA_BINARIES", Path::new(SPIRULA).parent().unwrap()).arg("--out").arg(root.path());
    let package = output_of(&mut build).await;
    output_of(Command::new("dpkg-deb").args(["--extract", package.trim_end()]).arg(root.path())).await;

    let mut shell = Command::new("bash");
    shell.args(["-ec", USE_IT]).arg(cluster.dir()).current_dir(&root).env_clear();
    shell.env("PATH", format!("{}/usr/bin:/usr/bin:/bin", root.path().display()));
    output_of(shell.env("SPIRULA_CONF", cluster.conf())).await;
}

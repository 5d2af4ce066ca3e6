//! The Docker platform on a real engine. A shell script stands in for the OSD, so no cluster is needed.

use std::process::Command;

use spirula_ops::Errno;
use spirula_orch::{Deployed, Docker, Platform};
use spirula_osdmap::OsdId;
use uuid::Uuid;

/// Makes the images `old` and `new`, and osd.0 from the first.
const SET_UP: &str = r#"
    root=$(mktemp -d) && trap 'rm -rf "$root"' EXIT
    for file in /bin/sh /bin/sleep $(ldd /bin/sh /bin/sleep | grep -o '/[^ :]* '); do
        install -D "$file" "$root$file"
    done
    printf '#!/bin/sh\ntrap exit TERM\nsleep 600 & wait\n' >"$root/bin/spirula-osd"
    chmod +x "$root/bin/spirula-osd"
    for tag in old new; do
        tar -cC "$root" . | docker import --change "ENV TAG=$tag" - "$PROJECT:$tag"
    done
    labels="--label=spirula.project=$PROJECT --label=spirula.fsid=$FSID"
    docker volume create $labels "${PROJECT}_osd-0"
    docker run --detach --name="$PROJECT-osd-0" $labels --label=spirula.osd=0 --network=none --env=KEPT=yes \
        --restart=unless-stopped --stop-timeout=40 --log-opt=max-size=1m --health-cmd=true --health-interval=1s \
        --volume="${PROJECT}_osd-0:/var/lib/spirula" "$PROJECT:old" spirula-osd
"#;

const CLEAN_UP: &str = r#"
    docker ps --all --quiet --filter=label=spirula.fsid=$FSID | xargs --no-run-if-empty docker rm --force
    docker volume ls --quiet --filter=label=spirula.fsid=$FSID | xargs --no-run-if-empty docker volume rm
    docker image rm "$PROJECT:old" "$PROJECT:new"
"#;

struct Project {
    name: String,
    fsid: Uuid,
}

impl Project {
    fn new() -> Self {
        let project = Self { name: format!("spirula-test-{:08x}", fastrand::u32(..)), fsid: Uuid::new_v4() };
        project.run(SET_UP);
        project
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).env("PROJECT", &self.name).env("FSID", self.fsid.to_string());
        shell
    }

    fn run(&self, script: &str) -> String {
        let output = self.shell(script).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    async fn platform(&self, tag: &str) -> Result<Docker, spirula_ops::Error> {
        Docker::find(self.fsid).await?.with_image(Some(format!("{}:{tag}", self.name))).await
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = self.shell(CLEAN_UP).output();
    }
}

#[tokio::test]
async fn an_osd_is_created_moved_to_another_image_and_removed() {
    let (project, osd) = (Project::new(), OsdId(1));
    let state = async |docker: &Docker| docker.osds().await.unwrap().get(&osd).copied();
    assert_eq!(project.platform("absent").await.err().unwrap().errno, Errno::ENOENT);
    let (old, new) = (project.platform("old").await.unwrap(), project.platform("new").await.unwrap());

    old.create(osd, "far", "[osd.1]\n  key = secret\n").await.unwrap();
    assert_eq!(state(&old).await, Some(Deployed { is_running: true, is_outdated: false }));
    assert_eq!(state(&new).await, Some(Deployed { is_running: true, is_outdated: true }));

    let started = || project.run("docker inspect --format={{.State.StartedAt}} $PROJECT-osd-1");
    let before = started();
    old.restart(osd).await.unwrap();
    assert_ne!(started(), before);

    new.restart(osd).await.unwrap();
    assert_eq!(state(&new).await, Some(Deployed { is_running: true, is_outdated: false }));
    let settings = |osd| {
        let format = "{{.HostConfig.RestartPolicy}} {{.HostConfig.LogConfig}} {{.HostConfig.NetworkMode}} \
                      {{.Config.StopTimeout}} {{.Config.Healthcheck.Interval}}";
        project.run(&format!("docker inspect --format='{format}' $PROJECT-osd-{osd}"))
    };
    assert_eq!(settings(1), settings(0));
    let show = r#"echo $KEPT $SPIRULA_HOST; while IFS= read -r line; do echo "$line"; done </var/lib/spirula/keyring"#;
    assert_eq!(
        project.run(&format!("docker exec $PROJECT-osd-1 sh -c '{show}'")),
        "yes far\n[osd.1]\n  key = secret"
    );

    assert_eq!(new.remove(osd).await.unwrap_err().errno, Errno::EIO, "a running OSD must stay");
    // An update that was killed just before its rename leaves this name.
    project.run("docker rename $PROJECT-osd-1 $PROJECT-osd-1-next");
    for _ in 0..2 {
        new.stop(osd).await.unwrap();
    }
    assert_eq!(project.run("docker inspect --format={{.State.Running}} $PROJECT-osd-1"), "false");
    new.remove(osd).await.unwrap();
    assert_eq!(state(&new).await, None);
    let volumes = project.run("docker volume ls --quiet --filter=label=spirula.fsid=$FSID");
    assert_eq!(volumes, format!("{}_osd-0", project.name));
}

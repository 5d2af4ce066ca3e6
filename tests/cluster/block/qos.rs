//! `rbd config`, and the limits that it sets.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use serde_json::json;
use spirula_rbd::Images;

use super::{MIB, rbd, setting};
use crate::fixture::{noise, run_on_shared, unique, within};

#[test]
fn an_images_option_overrides_its_pools_and_bad_ones_are_refused() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        let run = async |line: &str| cluster.run(&rbd(&pool, line)).await;
        let refused = async |line: &str| cluster.refused(&rbd(&pool, line)).await;
        run(&format!("config pool set {pool} rbd_qos_iops_limit 500")).await;
        run("create vm --size 8M").await;
        run("config image set vm rbd_qos_bps_limit 10M").await;
        assert_eq!(
            cluster.json(&rbd(&pool, "config image list vm")).await,
            json!([
                {"name": "rbd_qos_bps_limit", "value": "10485760", "source": "image"},
                {"name": "rbd_qos_iops_limit", "value": "500", "source": "pool"},
            ])
        );
        run("config image set vm rbd_qos_iops_limit 0").await;
        assert_eq!(run("config image get vm rbd_qos_iops_limit").await.trim(), "0");
        run("config image remove vm rbd_qos_iops_limit").await;
        assert!(run("config image ls vm").await.contains("500"));
        assert_eq!(run("ls").await, "vm\n");

        let who = format!("client.{}", unique("guest"));
        run(&format!("config global set {who} rbd_qos_iops_limit 7")).await;
        assert_eq!(run(&format!("config global get {who} rbd_qos_iops_limit")).await.trim(), "7");
        run(&format!("config global remove {who} rbd_qos_iops_limit")).await;

        for (line, errno, words) in [
            ("config image get vm rbd_qos_iops_limit", 2, "is not set"),
            ("config image remove vm rbd_qos_iops_limit", 2, "is not set"),
            (&format!("config global get {who} rbd_qos_iops_limit"), 2, "is not set"),
            ("config image set vm rbd_qos_iops_limit -1", 22, "a whole number"),
            ("config image set vm rbd_cache true", 22, "rbd_qos_bps_limit"),
            ("config image set absent rbd_qos_iops_limit 1", 2, "there is no image"),
        ] {
            let (code, message) = refused(line).await;
            assert!(code == errno && message.contains(words), "{line}: {code}, {message}");
        }
    });
}

#[test]
fn an_open_image_keeps_to_its_limits_and_notices_when_they_are_lifted() {
    run_on_shared(async {
        let images = Images::new(setting().await.1).unwrap();
        images.create("vm", 8 * MIB, None).await.unwrap();
        images.config_set(Some("vm"), "rbd_qos_iops_limit", "20").await.unwrap();
        let (image, began) = (images.open("vm", None).await.unwrap(), Instant::now());
        try_join_all((0..30).map(|block| image.write(block * 512, noise(block, 512)))).await.unwrap();
        try_join_all((0..31).map(|block| image.read(block * 512, 512))).await.unwrap();
        assert!(began.elapsed() >= Duration::from_secs(2));
        image.close().await;

        images.config_set(None, "rbd_qos_bps_limit", "1").await.unwrap();
        let image = images.open("vm", None).await.unwrap();
        image.write(0, noise(1, MIB as usize)).await.unwrap();
        let mut read = Box::pin(image.read(0, MIB));
        assert!(tokio::time::timeout(Duration::from_secs(1), &mut read).await.is_err());
        images.config_remove(None, "rbd_qos_bps_limit").await.unwrap();
        assert!(within("the read", read).await.unwrap() == noise(1, MIB as usize));
        image.close().await;
    });
}

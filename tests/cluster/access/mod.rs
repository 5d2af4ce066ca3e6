//! Who gets in, and what they may do.

mod calls;
mod capabilities;
mod keys;
mod services;

use serde_json::json;
use spirula_client::internal::Admin;
use spirula_client::{Cluster, Config};

use crate::fixture::{TestCluster, unique};

/// The configuration of a name. Its key is made if it has none.
async fn config_of(cluster: &TestCluster, name: &str, caps: &[&str]) -> Config {
    let command = json!({"prefix": "auth get-or-create-key", "entity": name, "caps": caps});
    let made = Admin::from_config(&cluster.config()).unwrap().command(&command).await.unwrap();
    let config = Config::load(name.parse().unwrap(), Some(&cluster.conf())).unwrap();
    config.set("key", made.data["key"].as_str().unwrap()).unwrap();
    config
}

/// A connection under a new name, which may read the maps and do this on OSDs.
async fn client_with(cluster: &TestCluster, osd: &str) -> Cluster {
    Cluster::connect(&config_of(cluster, &unique("client.user"), &["mon", "allow r", "osd", osd]).await)
        .await
        .unwrap()
}

//! Stores data, omap and the result of a class method in one object of the pool `data`, then removes it.

use futures::TryStreamExt;
use futures::future::try_join_all;
use spirula_client::{Cluster, Config, Name, Op};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cluster = Cluster::connect(&Config::load(Name::client("admin"), None)?).await?;
    let pool = cluster.pool("data").await?.with_namespace("tour");
    let name = cluster.id().to_string();

    // One request: all of its ops apply, or none.
    let label = Op::OmapSet { entries: vec![("kind".into(), "list".into())] };
    pool.operate(&name, [Op::Create { exclusive: true }, label]).await?;

    // Three requests in flight at once. They apply in the order of the calls.
    let lines = ["first\n", "second\n", "third\n"];
    try_join_all(lines.map(|line| pool.append(&name, line))).await?;
    print!("{}", String::from_utf8_lossy(&pool.read_all(&name).await?));

    // The OSD hashes the object, and stores the hash in its omap.
    pool.call(&name, "digest", "store", "").await?;
    let mut entries = pool.omap_entries(&name, "", "");
    while let Some((key, value)) = entries.try_next().await? {
        println!("{} = {}", key.escape_ascii(), value.escape_ascii());
    }

    Ok(pool.remove(&name).await?)
}

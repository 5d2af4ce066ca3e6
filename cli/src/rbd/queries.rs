//! The commands that describe images. Their JSON has `rbd`'s field names.

use anyhow::Result;
use serde_json::{Value, json};
use spirula_client::Errno;
use spirula_config::format_size;
use spirula_rbd::{ImageName, Info, OBJECT_SIZE, Snapshot, Usage};

use super::session::Session;
use super::snapshots::protected;
use super::spec::Named;
use crate::text::{plain, table};

/// What `rbd` calls the format with snapshots and clones, and the features that match ours.
const FORMAT: u32 = 2;
const FEATURES: [&str; 4] = ["layering", "exclusive-lock", "object-map", "deep-flatten"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Lists a pool's images
    #[command(alias = "list")]
    Ls {
        #[arg(id = "listed", value_name = "POOL")]
        pool: Option<String>,
        /// Adds sizes, parents and snapshots
        #[arg(short, long)]
        long: bool,
    },
    /// Describes an image or a snapshot
    Info(Named),
    /// Shows the space that an image and its snapshots take, or all images of the pool given with -p
    #[command(alias = "disk-usage")]
    Du(Named),
    /// Lists the clones of a snapshot, or of all of an image's snapshots
    Children(Named),
}

pub async fn run(session: &Session<'_>, command: Command) -> Result<()> {
    let context = session.context;
    match command {
        Command::Ls { pool, long } => {
            let images = session.images(session.parts.pool(pool.as_deref())).await?;
            if long {
                list_long(session, &images.list_long().await?)
            } else {
                context.show(&images.list().await?.into(), plain)
            }
        }
        Command::Info(named) => {
            let spec = session.spec(&named)?;
            let info = session.images(&spec.pool).await?.info(&spec.image).await?;
            describe(session, &info, spec.snap.as_deref().map(|name| info.header.snapshot(name)).transpose()?)
        }
        Command::Du(named) => disk_usage(session, &named).await,
        Command::Children(named) => {
            let spec = session.spec(&named)?;
            let children =
                session.images(&spec.pool).await?.children(&spec.image, spec.snap.as_deref()).await?;
            context.show(&children.iter().map(name_fields).collect(), |_| {
                children.iter().map(|child| format!("{}/{}\n", child.pool, child.image)).collect()
            })
        }
    }
}

fn name_fields(name: &ImageName) -> Value {
    json!({"pool": name.pool, "pool_namespace": "", "image": name.image, "id": name.id})
}

/// A clone's parent, as JSON and as text.
fn parent_of(info: &Info) -> Option<(Value, String)> {
    let (name, snapshot) = info.parent.as_ref()?;
    let mut fields = name_fields(name);
    fields["snapshot"] = json!(snapshot);
    Some((fields, format!("{}/{}@{snapshot}", name.pool, name.image)))
}

fn full_name(image: &str, snapshot: Option<&Snapshot>) -> String {
    snapshot.map_or_else(|| image.into(), |snapshot| format!("{image}@{}", snapshot.name))
}

fn add_snapshot(fields: &mut Value, snapshot: Option<&Snapshot>) {
    if let Some(snapshot) = snapshot {
        fields["snapshot"] = json!(snapshot.name);
        fields["snapshot_id"] = json!(snapshot.id);
    }
}

fn list_long(session: &Session<'_>, images: &[Info]) -> Result<()> {
    let (mut answer, mut rows) = (Vec::new(), Vec::new());
    for info in images {
        for snapshot in [None].into_iter().chain(info.header.snapshots.iter().map(Some)) {
            let size = snapshot.map_or(info.header.meta.size, |snapshot| snapshot.size);
            let mut fields = json!({"image": info.name, "id": info.id, "size": size, "format": FORMAT});
            add_snapshot(&mut fields, snapshot);
            if let Some(snapshot) = snapshot {
                fields["protected"] = protected(snapshot).into();
            }
            let parent = parent_of(info).map_or_else(String::new, |(parent, text)| {
                fields["parent"] = parent;
                text
            });
            let protection = if fields["protected"] == "true" { "yes" } else { "" };
            rows.push([
                full_name(&info.name, snapshot),
                format_size(size),
                parent,
                FORMAT.to_string(),
                protection.into(),
            ]);
            answer.push(fields);
        }
    }
    session.context.show(&answer.into(), |_| table(["NAME", "SIZE", "PARENT", "FMT", "PROT"], rows))
}

fn describe(session: &Session<'_>, info: &Info, snapshot: Option<&Snapshot>) -> Result<()> {
    let meta = &info.header.meta;
    let (size, overlap) =
        snapshot.map_or((meta.size, meta.overlap), |snapshot| (snapshot.size, snapshot.overlap));
    let (objects, order) = (size.div_ceil(OBJECT_SIZE), OBJECT_SIZE.ilog2());
    let mut answer = json!({"name": info.name, "size": size, "objects": objects, "order": order, "object_size": OBJECT_SIZE});
    let mut lines = vec![
        format!("rbd image '{}':", info.name),
        format!("size {} in {objects} objects", format_size(size)),
        format!("order {order} ({} objects)", format_size(OBJECT_SIZE)),
    ];
    for (key, value) in [
        ("snapshot_count", json!(info.header.snapshots.len())),
        ("id", json!(info.id)),
        ("data_pool", json!(info.data_pool)),
        ("block_name_prefix", json!(format!("rbd_data.{}", info.id))),
        ("format", json!(FORMAT)),
        ("features", json!(FEATURES)),
        ("create_timestamp", json!(meta.created.to_iso())),
        ("protected", json!(snapshot.map(protected))),
    ] {
        if !value.is_null() {
            lines.push(format!("{key}: {}", plain(&value).trim_end().replace('\n', ", ")));
            answer[key] = value;
        }
    }
    if let Some((mut parent, text)) = parent_of(info) {
        parent["overlap"] = overlap.into();
        answer["parent"] = parent;
        lines.extend([format!("parent: {text}"), format!("overlap: {}", format_size(overlap))]);
    }
    session.context.show(&answer, |_| lines.join("\n\t"))
}

/// The rows of `rbd du`, each with the name of its image.
async fn measure(session: &Session<'_>, named: &Named) -> Result<Vec<(String, Usage)>> {
    let mut rows = Vec::new();
    if named.spec.is_none() && session.parts.image.is_none() {
        let images = session.images(session.parts.pool(None)).await?;
        for name in images.list().await? {
            match images.usage(&name).await {
                Err(error) if error.errno == Errno::ENOENT => note!("Warning: {name}: {error}"),
                usage => rows.extend(usage?.into_iter().map(|row| (name.clone(), row))),
            }
        }
        return Ok(rows);
    }
    let spec = session.spec(named)?;
    let images = session.images(&spec.pool).await?;
    let wanted = images.find(&spec.image, spec.snap.as_deref()).await?.snap;
    let is_wanted =
        |row: &Usage| wanted.is_none() || row.snapshot.as_ref().map(|snapshot| snapshot.id) == wanted;
    Ok(images
        .usage(&spec.image)
        .await?
        .into_iter()
        .filter(is_wanted)
        .map(|row| (spec.image.clone(), row))
        .collect())
}

async fn disk_usage(session: &Session<'_>, named: &Named) -> Result<()> {
    let rows = measure(session, named).await?;
    let used: u64 = rows.iter().map(|(_, row)| row.used).sum();
    let heads = rows.iter().filter(|(_, row)| row.snapshot.is_none() || rows.len() == 1);
    let provisioned = heads.fold(0u64, |sum, (_, row)| sum.saturating_add(row.provisioned));
    let fields = |(name, row): &(String, Usage)| {
        let mut fields = json!({"name": name, "provisioned_size": row.provisioned, "used_size": row.used});
        add_snapshot(&mut fields, row.snapshot.as_ref());
        fields
    };
    let images: Value = rows.iter().map(fields).collect();
    let answer = json!({"images": images, "total_provisioned_size": provisioned, "total_used_size": used});
    session.context.show(&answer, |_| {
        let each = rows
            .iter()
            .map(|(name, row)| (full_name(name, row.snapshot.as_ref()), row.provisioned, row.used));
        let total = (rows.len() > 1).then(|| ("<TOTAL>".to_owned(), provisioned, used));
        let cells = each
            .chain(total)
            .map(|(name, provisioned, used)| [name, format_size(provisioned), format_size(used)]);
        table(["NAME", "PROVISIONED", "USED"], cells)
    })
}

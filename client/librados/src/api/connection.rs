//! Making, configuring and ending a connection, and what it knows about the cluster.

use std::ffi::{OsStr, c_int};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use spirula_client::{Errno, Error, Result};
use spirula_commands::{Df, OsdBlocklistAdd};

use super::strings::address_of;
use crate::guard::{self, count, status, tell_user};
use crate::pointers::{Allocation, Array, Handle, Len, Out, OutBuffer, Text};
use crate::session::Rados;
use crate::settings::Settings;

#[repr(C)]
struct ClusterStat {
    kb: u64,
    kb_used: u64,
    kb_avail: u64,
    num_objects: u64,
}

/// Reports the version of the librados interface, and not that of Spirula.
#[unsafe(no_mangle)]
extern "C" fn rados_version(major: Out<c_int>, minor: Out<c_int>, extra: Out<c_int>) {
    major.set(3);
    minor.set(0);
    extra.set(0);
}

fn create(cluster: Out<Handle<Rados>>, settings: Arc<Settings>) -> Result<()> {
    cluster.required()?.set(Handle::new(Rados::new(settings)));
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn rados_create(cluster: Out<Handle<Rados>>, id: Text) -> c_int {
    status(|| {
        let id = if id.optional().is_some() { id.str()? } else { "admin" };
        create(cluster, Settings::new(&format!("client.{id}"))?.into())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_create2(
    cluster: Out<Handle<Rados>>,
    cluster_name: Text,
    name: Text,
    _flags: u64,
) -> c_int {
    status(|| {
        let name = if name.optional().is_some() { name.str()? } else { "client.admin" };
        let settings = Settings::new(name)?;
        if let Ok(cluster_name) = cluster_name.str() {
            settings.config().name_cluster(cluster_name);
        }
        create(cluster, settings.into())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_create_with_context(cluster: Out<Handle<Rados>>, context: Handle<Settings>) -> c_int {
    status(|| create(cluster, context.share()?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_cct(cluster: Handle<Rados>) -> Handle<Settings> {
    cluster.get().map_or(Handle::NULL, |rados| Handle::existing(&rados.settings))
}

#[unsafe(no_mangle)]
extern "C" fn rados_connect(cluster: Handle<Rados>) -> c_int {
    status(|| cluster.get()?.connect())
}

#[unsafe(no_mangle)]
extern "C" fn rados_shutdown(cluster: Handle<Rados>) {
    guard::or((), || {
        cluster.shut_down();
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_read_file(cluster: Handle<Rados>, path: Text) -> c_int {
    status(|| cluster.get()?.settings.read_file(path.optional()))
}

/// Returns the arguments that are not options.
fn parse(cluster: Handle<Rados>, arguments: &[Text]) -> Result<Vec<Text>> {
    let words = arguments.iter().map(Text::bytes).collect::<Result<Vec<_>>>()?;
    let rest = cluster.get()?.settings.parse(&words).inspect_err(tell_user)?;
    Ok(rest.into_iter().map(|index| arguments[index]).collect())
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_parse_argv(cluster: Handle<Rados>, argc: Len<c_int>, argv: Array<Text>) -> c_int {
    status(|| parse(cluster, argv.items(argc.widen()?)?).map(drop))
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_parse_argv_remainder(
    cluster: Handle<Rados>,
    argc: Len<c_int>,
    argv: Array<Text>,
    remainder: OutBuffer<Text>,
) -> c_int {
    status(|| {
        let argc = argc.widen()?;
        let mut rest = parse(cluster, argv.items(argc)?)?;
        rest.resize(argc.get(), Text::NULL);
        remainder.of(argc).fill(&rest).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_parse_env(cluster: Handle<Rados>, variable: Text) -> c_int {
    status(|| {
        let line = std::env::var_os(OsStr::from_bytes(variable.optional().unwrap_or(b"CEPH_ARGS")))
            .unwrap_or_default();
        let words: Vec<_> =
            line.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        cluster.get()?.settings.parse(&words).inspect_err(tell_user).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_set(cluster: Handle<Rados>, option: Text, value: Text) -> c_int {
    status(|| cluster.get()?.settings.set(option.str()?, value.str()?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_conf_get(cluster: Handle<Rados>, option: Text, buffer: OutBuffer, len: Len) -> c_int {
    status(|| {
        let value = cluster.get()?.settings.get(option.str()?)?;
        buffer
            .of(len)
            .fill_text(value)
            .map(drop)
            .map_err(|error| Error { errno: Errno::ENAMETOOLONG, ..error })
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_cluster_stat(cluster: Handle<Rados>, result: Out<ClusterStat>) -> c_int {
    status(|| {
        let usage = cluster.session()?.ask(&Df::default().to_json())?;
        let kb = |name| usage["stats"][name].as_u64().unwrap_or(0) >> 10;
        let pools = usage["pools"].as_array().into_iter().flatten();
        result.required()?.set(ClusterStat {
            kb: kb("total_bytes"),
            kb_used: kb("total_used_bytes"),
            kb_avail: kb("total_avail_bytes"),
            num_objects: pools.filter_map(|pool| pool["stats"]["objects"].as_u64()).sum(),
        });
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_cluster_fsid(cluster: Handle<Rados>, buffer: OutBuffer, len: Len) -> c_int {
    count(|| buffer.of(len).fill_text(cluster.session()?.cluster.fsid()))
}

#[unsafe(no_mangle)]
extern "C" fn rados_wait_for_latest_osdmap(cluster: Handle<Rados>) -> c_int {
    status(|| cluster.session()?.latest_map().map(drop))
}

#[unsafe(no_mangle)]
extern "C" fn rados_get_instance_id(cluster: Handle<Rados>) -> u64 {
    guard::or(0, || Ok(cluster.session()?.cluster.id().0))
}

#[unsafe(no_mangle)]
extern "C" fn rados_getaddrs(cluster: Handle<Rados>, addresses: Out<Allocation>) -> c_int {
    status(|| {
        let address = address_of(cluster.session()?.cluster.id());
        addresses.required()?.set(Allocation::of(address.as_bytes()));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_blocklist_add(cluster: Handle<Rados>, address: Text, seconds: u32) -> c_int {
    status(|| {
        let command =
            OsdBlocklistAdd { addr: address.str()?.to_owned(), expire: Some(f64::from(seconds).into()) };
        cluster.session()?.ask(&command.to_json()).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_blacklist_add(cluster: Handle<Rados>, address: Text, seconds: u32) -> c_int {
    rados_blocklist_add(cluster, address, seconds)
}

#[unsafe(no_mangle)]
extern "C" fn rados_buffer_free(buffer: Allocation) {
    buffer.free();
}

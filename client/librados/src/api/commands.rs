//! Operators' commands, in JSON.

use std::ffi::c_int;

use serde_json::{Value, json};
use spirula_client::internal::{Admin, Internals};
use spirula_client::{Errno, Error, Result};
use spirula_commands::{ConfigKeySet, Health, MgrStat, MonDump, QuorumStatus};
use spirula_osdmap::OsdId;

use crate::engine::Engine;
use crate::guard::{invalid, status};
use crate::pointers::{Allocation, Array, Data, Handle, Len, Out, OutAllocation, Text};
use crate::session::{Rados, Session};

#[derive(Clone, Copy)]
enum Recipient {
    /// Whichever daemon answers that kind of command.
    Cluster,
    Monitor(Text),
    Manager(Text),
    Osd(c_int),
    Pg(Text),
}

/// Declares a function that takes a command, with or without an argument that says whom it is for.
macro_rules! command {
    ($name:ident($($target:ident: $type:ty)?) => $recipient:expr) => {
        #[unsafe(no_mangle)]
        extern "C" fn $name(
            cluster: Handle<Rados>,
            $($target: $type,)?
            parts: Array<Text>,
            count: Len,
            input: Data,
            input_len: Len,
            output: Out<Allocation>,
            output_len: Out<usize>,
            message: Out<Allocation>,
            message_len: Out<usize>,
        ) -> c_int {
            let (output, message) = (OutAllocation::new(output, output_len), OutAllocation::new(message, message_len));
            let run = || {
                let command = parse(parts.items(count)?, input.items(input_len)?)?;
                send(cluster.session()?, $recipient, command, output)
            };
            status(|| run().map(|said| message.store(said)).inspect_err(|error| message.store(&error.message)))
        }
    };
}

command!(rados_mon_command() => Recipient::Cluster);
command!(rados_mgr_command() => Recipient::Cluster);
command!(rados_mon_command_target(name: Text) => Recipient::Monitor(name));
command!(rados_mgr_command_target(name: Text) => Recipient::Manager(name));
command!(rados_osd_command(id: c_int) => Recipient::Osd(id));
command!(rados_pg_command(pg: Text) => Recipient::Pg(pg));

fn parse(parts: &[Text], input: &[u8]) -> Result<Value> {
    let text = parts.iter().map(Text::str).collect::<Result<String>>()?;
    let mut command: Value =
        serde_json::from_str(&text).map_err(|cause| invalid(format!("the command is not JSON: {cause}")))?;
    if !command["prefix"].is_string() {
        return Err(invalid("a command is a JSON object with a \"prefix\""));
    }
    // `config-key set` is the only command that reads the input buffer.
    if ConfigKeySet::SPEC.describes(&command) && command["val"].is_null() {
        command["val"] = str::from_utf8(input).map_err(|_| invalid("a key's value must be UTF-8"))?.into();
    }
    Ok(command)
}

/// Runs a command, gives the answer's data to the program, and returns the answer's message.
fn send(
    session: &Session,
    recipient: Recipient,
    mut command: Value,
    output: OutAllocation,
) -> Result<String> {
    let format = command.as_object_mut().and_then(|command| command.remove("format")).unwrap_or_default();
    let Session { engine, cluster, .. } = session;
    match recipient {
        Recipient::Monitor(name) => drop(monitor(&session.ask(&MonDump::default().to_json())?, name.str()?)?),
        Recipient::Manager(name) => check_active(session, name.str()?)?,
        Recipient::Pg(pg) => address_to_pg(&mut command, pg.str()?),
        Recipient::Cluster | Recipient::Osd(_) => {}
    }
    let reply = if let Recipient::Osd(id) = recipient {
        let id = u32::try_from(id).map_err(|_| invalid(format!("{id} is no OSD's id")))?;
        engine.wait(cluster.admin().osd_command(OsdId(id), &command))?
    } else {
        engine.wait(cluster.command(&command))?
    };
    match (reply.data, format.as_str()) {
        (Value::Null, _) => {}
        (Value::String(text), None | Some("plain")) => output.store(text),
        (data, Some("json")) => output.store(data.to_string()),
        (data, _) => output.store(format!("{data:#}\n")),
    }
    Ok(reply.message)
}

/// Rewrites a PG command to the form `pg VERB`. Programs write `query`, `pg query`, or `pg` with the verb in `cmd`.
fn address_to_pg(command: &mut Value, pg: &str) {
    let verb = command[if command["prefix"] == "pg" { "cmd" } else { "prefix" }].as_str().unwrap_or_default();
    command["prefix"] = format!("pg {}", verb.trim_start_matches("pg ")).into();
    command["pgid"] = pg.into();
}

/// The name of the monitor with this name or rank.
fn monitor(monmap: &Value, wanted: &str) -> Result<Value> {
    let wanted = wanted.trim_start_matches("mon.");
    let mut monitors = monmap["mons"].as_array().into_iter().flatten();
    let found = monitors
        .find(|mon| mon["name"] == wanted || wanted.parse().is_ok_and(|rank: u64| mon["rank"] == rank));
    Ok(found.ok_or_else(|| Error::new(Errno::ENOENT, format!("there is no monitor {wanted:?}")))?["name"]
        .clone())
}

fn check_active(session: &Session, name: &str) -> Result<()> {
    let name = name.trim_start_matches("mgr.");
    if session.ask(&MgrStat {}.to_json())?["active_name"] != name {
        return Err(Error::new(Errno::ENOENT, format!("mgr.{name} is not the active manager")));
    }
    Ok(())
}

/// This call works before `rados_connect`. Only the leading monitor answers, so the named monitor counts as alive if it
/// is in the leader's quorum.
#[unsafe(no_mangle)]
extern "C" fn rados_ping_monitor(
    cluster: Handle<Rados>,
    name: Text,
    output: Out<Allocation>,
    len: Out<usize>,
) -> c_int {
    let output = OutAllocation::new(output, len);
    status(|| {
        let (config, name) = (cluster.get()?.settings.config(), name.str()?);
        Engine::start()?.wait(async move {
            let admin = Admin::from_config(config)?;
            let quorum = admin.command(&QuorumStatus {}.to_json()).await?.data;
            let name = monitor(&quorum["monmap"], name)?;
            if !quorum["quorum_names"].as_array().is_some_and(|names| names.contains(&name)) {
                return Err(Error::new(Errno::ETIMEDOUT, format!("monitor {name} is out of the quorum")));
            }
            let health = admin.command(&Health::default().to_json()).await?.data;
            output.store(json!({"health": health, "mon_status": quorum}).to_string());
            Ok(())
        })
    })
}

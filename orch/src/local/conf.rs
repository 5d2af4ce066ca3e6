//! A local cluster's `spirula.conf`. It is the list of the daemons, and edits keep what a person added to it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use spirula_config::{File, Name, Role, Section, quote, read_text};

use super::folder::{Folder, replace_file};
use super::plan::Plan;
use crate::Error;

const PREAMBLE: &str = "\
# A cluster of local processes. `spirula cluster up` starts a daemon for each [mon.*], [mgr.*] and [osd.*].

[global]
keyring = keys/$name.keyring

# What `cluster up --set` chose. The monitors hold the same values, and theirs win: use `spirula config set`.
[defaults]

[mon]
mon_data = $name
keyring = keys/mon.keyring

[osd]
osd_data = $name
";

pub struct Conf {
    path: PathBuf,
    text: String,
    file: File,
}

impl Conf {
    pub fn read(folder: &Folder) -> Result<Self, Error> {
        folder.require_cluster()?;
        Self::parse(folder.conf(), read_text(&folder.conf())?)
    }

    pub fn for_new_cluster(folder: &Folder, plan: &Plan) -> Result<Self, Error> {
        let mut conf = Self::parse(folder.conf(), PREAMBLE.to_owned())?;
        conf.set(&Section::Global, "fsid", &uuid::Uuid::new_v4().to_string())?;
        let initial_members =
            (0..plan.mons).map(|_| Ok(conf.add_mon(folder)?.0.id)).collect::<Result<Vec<_>, Error>>()?;
        conf.set(&Section::Global, "mon_initial_members", &initial_members.join(","))?;
        for _ in 0..plan.mgrs {
            conf.add_lettered(Role::Mgr, 'x'..='z')?;
        }
        for id in 0..plan.osds {
            conf.add_osd(id, &format!("host{}", id % plan.hosts.unwrap_or(plan.osds)))?;
        }
        Ok(conf)
    }

    /// Names the clients' keyrings by their full path, so that a copy of this file works anywhere. A setting whose
    /// folder exists is left alone. Says whether it changed anything.
    pub fn point_at_keys(&mut self, folder: &Folder) -> Result<bool, Error> {
        let (clients, keyring) = (Section::Role(Role::Client), folder.keyring("$name"));
        let set = self.file.get(&clients, "keyring").map(|path| folder.path().join(path));
        let is_spellable =
            folder.path().to_str().is_some_and(|path| !path.contains(|c: char| c == '$' || c.is_control()));
        if set.is_some_and(|path| path.parent().is_some_and(|keys| keys.is_dir())) {
            return Ok(false);
        }
        let path = keyring.to_str().filter(|_| is_spellable).unwrap_or("keys/$name.keyring");
        self.set(&clients, "keyring", path).map(|()| true)
    }

    fn parse(path: PathBuf, text: String) -> Result<Self, Error> {
        Ok(Self { file: File::parse(&path, &text)?, path, text })
    }

    pub fn save(&self) -> Result<(), Error> {
        replace_file(&self.path, &self.text)
    }

    pub fn warnings(&self) -> &[String] {
        &self.file.warnings
    }

    /// The daemons that have a section, in the file's order.
    pub fn daemons(&self) -> Vec<Name> {
        let mut seen = BTreeSet::new();
        let named = self.file.sections.iter().filter_map(|(_, section)| match section {
            Section::Name(name) if name.role != Role::Client && seen.insert(name) => Some(name.clone()),
            _ => None,
        });
        named.collect()
    }

    pub fn daemons_of(&self, role: Role) -> Vec<Name> {
        self.daemons().into_iter().filter(|name| name.role == role).collect()
    }

    pub fn address(&self, name: &Name) -> Option<String> {
        self.get(name, "public_addr").map(str::to_owned)
    }

    fn get(&self, name: &Name, key: &str) -> Option<&str> {
        self.file.get(&Section::Name(name.clone()), key)
    }

    pub fn hosts(&self) -> BTreeSet<&str> {
        self.daemons_of(Role::Osd).iter().filter_map(|osd| self.get(osd, "host")).collect()
    }

    /// The options that `cluster up --set` chose.
    pub fn defaults(&self) -> Vec<(String, String)> {
        let chosen = self.file.entries.iter().filter(|entry| entry.section == Section::Defaults);
        chosen.map(|entry| (entry.spec.name.to_owned(), entry.value.clone())).collect()
    }

    pub fn add_osd(&mut self, id: u32, host: &str) -> Result<Name, Error> {
        let name = Name::new(Role::Osd, id);
        self.set(&Section::Name(name.clone()), "host", host)?;
        Ok(name)
    }

    /// Drops a daemon's sections and their settings. Comments stay.
    pub fn remove(&mut self, name: &Name) -> Result<(), Error> {
        let section = Section::Name(name.clone());
        let headers = self.file.sections.iter().filter(|(_, other)| *other == section).map(|(line, _)| *line);
        let entries =
            self.file.entries.iter().filter(|entry| entry.section == section).map(|entry| entry.line);
        let dropped = BTreeSet::from_iter(headers.chain(entries));
        let kept = self.text.lines().zip(1..).filter(|(_, number)| !dropped.contains(number));
        *self = Self::parse(self.path.clone(), kept.flat_map(|(line, _)| [line, "\n"]).collect())?;
        Ok(())
    }

    /// Adds a section for a new monitor. Returns its name and its address.
    pub fn add_mon(&mut self, folder: &Folder) -> Result<(Name, String), Error> {
        self.list_monitors()?;
        // The folder of a monitor that was removed stays, and a new one could not start on it.
        let unused = ('a'..='z').filter(|letter| !folder.has_data(&Name::new(Role::Mon, letter)));
        let name = self.add_lettered(Role::Mon, unused)?;
        let others = self.file.get(&Section::Global, "mon_host").unwrap_or_default().to_owned();
        let mut address = free_address()?;
        // The port of a stopped monitor looks free, since nothing listens on it.
        while others.contains(&address) {
            address = free_address()?;
        }
        self.set(&Section::Name(name.clone()), "public_addr", &address)?;
        self.set(&Section::Global, "mon_host", format!("{others},{address}").trim_start_matches(','))?;
        // The new monitor must be an initial member too. Otherwise an initial member that lost its store, and
        // started before this one, would create a second cluster.
        if let Some(initial_members) =
            self.file.get(&Section::Global, "mon_initial_members").filter(|it| !it.is_empty())
        {
            let initial_members = format!("{initial_members},{}", name.id);
            self.set(&Section::Global, "mon_initial_members", &initial_members)?;
        }
        Ok((name, address))
    }

    /// Makes `mon_host` and `mon_initial_members` list the monitors that have a section, since a person who
    /// deletes one may leave them as they were, or mend only one. They are left alone if a section has no address.
    fn list_monitors(&mut self) -> Result<(), Error> {
        let monitors = self.daemons_of(Role::Mon);
        let addresses: Option<Vec<_>> = monitors.iter().map(|name| self.address(name)).collect();
        let Some(addresses) = addresses.filter(|addresses| !addresses.is_empty()) else { return Ok(()) };
        self.set(&Section::Global, "mon_host", &addresses.join(","))?;
        if self.file.get(&Section::Global, "mon_initial_members").is_some_and(|it| !it.is_empty()) {
            let names = Vec::from_iter(monitors.into_iter().map(|name| name.id));
            self.set(&Section::Global, "mon_initial_members", &names.join(","))?;
        }
        Ok(())
    }

    fn add_lettered(&mut self, role: Role, letters: impl Iterator<Item = char>) -> Result<Name, Error> {
        let taken = self.daemons();
        let name = letters.map(|letter| Name::new(role, letter)).find(|name| !taken.contains(name));
        let name = name.ok_or_else(|| Error::BadPlan(format!("every name for a {role} is taken")))?;
        self.open(&Section::Name(name.clone()))?;
        Ok(name)
    }

    /// The line that opens a section, which is added if need be.
    fn open(&mut self, section: &Section) -> Result<usize, Error> {
        if let Some((line, _)) = self.file.sections.iter().find(|(_, other)| other == section) {
            return Ok(*line);
        }
        *self = Self::parse(self.path.clone(), format!("{}\n\n[{section}]\n", self.text.trim_end()))?;
        Ok(self.text.lines().count())
    }

    pub fn set(&mut self, section: &Section, key: &str, value: &str) -> Result<(), Error> {
        let header = self.open(section)?;
        let earlier =
            self.file.entries.iter().filter(|entry| entry.section == *section && entry.spec.name == key);
        let earlier: Vec<usize> = earlier.map(|entry| entry.line).collect();
        let mut text = String::new();
        for (line, number) in self.text.lines().zip(1..).filter(|(_, number)| !earlier.contains(number)) {
            text.extend([line, "\n"]);
            if number == header {
                text.extend([key, " = ", &quote(value), "\n"]);
            }
        }
        *self = Self::parse(self.path.clone(), text)?;
        Ok(())
    }
}

/// A loopback address that nothing listens on. Its port is below the kernel's range for outgoing connections, so
/// it is unlikely to be taken later, as while a cluster is down.
pub fn free_address() -> Result<String, Error> {
    let mut tries = 0;
    loop {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(10_000..32_768)));
        match TcpListener::bind(address) {
            Ok(_) => return Ok(address.to_string()),
            Err(cause) if tries > 100 => return Err(Error::NoPort(cause)),
            Err(_) => tries += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conf(plan: &Plan) -> Conf {
        Conf::for_new_cluster(&Folder::new("cluster".as_ref()).unwrap(), plan).unwrap()
    }

    #[test]
    fn osds_are_dealt_over_the_hosts() {
        let conf = conf(&Plan { osds: 5, hosts: Some(2), mons: 3, ..Plan::default() });
        let hosts: Vec<_> =
            conf.daemons_of(Role::Osd).iter().map(|osd| conf.get(osd, "host").unwrap()).collect();
        assert_eq!(hosts, ["host0", "host1", "host0", "host1", "host0"]);
        assert_eq!(conf.file.get(&Section::Global, "mon_initial_members"), Some("a,b,c"));
        assert_eq!(conf.warnings(), [""; 0]);
    }

    #[test]
    fn no_cluster_can_be_founded_without_a_monitor_that_was_added() {
        let mut conf = conf(&Plan { mons: 1, ..Plan::default() });
        conf.add_mon(&Folder::new("cluster".as_ref()).unwrap()).unwrap();
        assert_eq!(conf.file.get(&Section::Global, "mon_initial_members"), Some("a,b"));
    }

    #[test]
    fn a_setting_replaces_the_earlier_one_and_stays_text() {
        let mut conf = conf(&Plan::default());
        let odd = r#"a "b" # [osd.9] \"#;
        conf.set(&Section::Defaults, "host", "first").unwrap();
        conf.set(&Section::Defaults, "host", odd).unwrap();
        assert_eq!(conf.defaults(), [("host".to_owned(), odd.to_owned())]);
    }
}

//! Decides whether a caller may run a command of the monitors or the manager. Each command's declaration, in
//! `spirula-commands`, names its [`Rule`].

use spirula_commands::{MgrCommand, MonCommand, Received, Rule};
use spirula_config::Role;
use spirula_ops::{Errno, Error};

use crate::{Access, Rights, Service};

impl Rights {
    /// `pool` is the name of the pool that [`Received::pool`] refers to, if that pool exists.
    pub fn check_mon_command(&self, command: &Received<MonCommand>, pool: Option<&str>) -> Result<(), Error> {
        match command.rule() {
            Rule::WriteOrPoolUser if pool.is_some_and(|pool| self.osd.may_change_snapshots(pool)) => Ok(()),
            Rule::AdminOrManager if self.name.role == Role::Mgr => Ok(()),
            _ => self.check(Service::Mon, self.mon, command),
        }
    }

    pub fn check_mgr_command(&self, command: &Received<MgrCommand>) -> Result<(), Error> {
        self.check(Service::Mgr, self.mgr, command)
    }

    fn check<C>(&self, service: Service, held: Access, command: &Received<C>) -> Result<(), Error> {
        let needed = match command.rule() {
            Rule::Read => Access::READ,
            Rule::Serve => Access::SERVE,
            Rule::Write | Rule::WriteOrPoolUser => Access::WRITE,
            Rule::Admin | Rule::AdminOrManager => Access::ALL,
        };
        if held.covers(needed) {
            return Ok(());
        }
        Err(self.refusal(
            Errno::EACCES,
            &format!("run {:?}", command.prefix()),
            service,
            needed | Access::READ,
        ))
    }
}

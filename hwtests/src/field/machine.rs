//! A machine that takes part in a trial, and the facts about it that go in the report.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::exec::Run;
use crate::exec::login::{Login, quoted};

const INSPECT: &str = include_str!("inspect.sh");

pub(super) struct Machine {
    pub login: Arc<Login>,
    facts: BTreeMap<String, String>,
}

impl Machine {
    /// Logs in to the machine that `name` gives as `HOST` or `HOST=INTERFACE`. Changes nothing.
    pub(super) fn inspect(name: &str, ssh_options: &[String], installed: &Path) -> Result<Self> {
        let (host, interface) = name.split_once('=').unwrap_or((name, ""));
        let login = if host == "local" { Login::local() } else { Login::ssh(host, ssh_options)? };
        let login = Arc::new(login.open()?);
        let (interface, installed) = (quoted(interface), quoted(&installed.to_string_lossy()));
        let script = format!("IF={interface} INSTALLED={installed}\n{INSPECT}");
        let printed = login.shell(&script).run()?;
        let facts = printed.lines().filter_map(|line| line.split_once('='));
        let facts = facts.map(|(name, value)| (name.into(), value.replace(char::is_control, "?")));
        let machine = Self { login, facts: facts.collect() };

        let interface = machine.fact("interface");
        ensure!(!interface.is_empty(), "it has no radio: plug one in, or add =INTERFACE");
        ensure!(
            machine.fact("blocked").is_empty(),
            "{interface} is blocked: on a Raspberry Pi, set its country with `sudo raspi-config \
             nonint do_wifi_country CC`; elsewhere, run `sudo rfkill unblock wifi`"
        );
        Ok(machine)
    }

    /// One of the facts that `inspect.sh` prints. It is empty if the machine does not tell.
    pub(super) fn fact(&self, name: &str) -> &str {
        self.facts.get(name).map_or("", String::as_str)
    }
}

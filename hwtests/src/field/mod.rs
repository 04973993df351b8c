//! The field kit: a short trial of srp on real machines, over the `ssh` back end. The package
//! installs it as `srp-field`, and `docs/field-kit.md` describes it for users.
//!
//! - `machine`: logs in to a machine, and collects facts about it.
//! - `programs`: puts the programs on a machine for the length of the trial.
//! - `trial`: the checks.
//! - `report`: the results, as Markdown.

mod machine;
mod programs;
mod report;
mod trial;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Args;

use self::machine::Machine;
use self::report::Report;
use crate::lab::Lab;
use crate::testbed::{Backend, Inventory};

#[derive(Args)]
pub(crate) struct Field {
    /// [USER@]HOST, or `local` for this machine; add =INTERFACE to choose its radio
    #[arg(value_name = "MACHINE", num_args = 2.., required = true)]
    machines: Vec<String>,
    /// Where to write the report [default: srp-field-1.md, or the next free number]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    settings: trial::Settings,
    #[command(flatten)]
    sources: programs::Sources,
    /// An option for ssh, such as IdentityFile=key; may be repeated
    #[arg(short = 'o', long, value_name = "NAME=VALUE")]
    ssh_option: Vec<String>,
}

impl Field {
    pub(crate) fn run(self) -> Result<()> {
        let numbered = (1..).map(|number| PathBuf::from(format!("srp-field-{number}.md")));
        let out = self.out.clone().or_else(|| numbered.into_iter().find(|path| !path.exists()));
        let out = out.context("no free name")?;
        ensure!(!out.exists(), "{out:?} exists: choose another --out");
        let folder = out.parent().filter(|it| *it != "").unwrap_or(".".as_ref());
        tempfile::tempfile_in(folder)
            .with_context(|| format!("cannot write {out:?}: choose another --out"))?;

        let _scratch = Scratch::new()?;
        let report = self.try_machines()?;
        File::create_new(&out)
            .and_then(|mut file| file.write_all(report.to_string().as_bytes()))
            .with_context(|| format!("cannot write {out:?}, so here is the report:\n{report}"))?;
        println!("The report is in {out:?}.");
        ensure!(report.passed(), "a check failed: the report has each machine's diagnosis");
        Ok(())
    }

    /// Each machine has been restored by the time that this returns.
    fn try_machines(&self) -> Result<Report> {
        let options = Vec::from_iter(self.ssh_option.iter().map(|option| format!("-o{option}")));
        let mut machines = Vec::new();
        for (node, name) in self.machines.iter().enumerate() {
            let machine = Machine::inspect(name, &options, &self.sources.installed)
                .with_context(|| format!("cannot use {name}"))?;
            println!("n{node} is {}, on {}", machine.login.name, machine.fact("interface"));
            machines.push(machine);
        }
        let programs = self.sources.provide(&machines)?;

        let addresses = machines.iter().filter(|machine| !machine.login.is_local());
        let mut inventory =
            Inventory::borrowing(addresses.map(|it| it.fact("address").to_owned()).collect());
        for (machine, programs) in machines.iter().zip(&programs) {
            let interface = machine.fact("interface").to_owned();
            inventory.add(machine.login.clone(), interface, programs.folder.clone());
        }
        let testbed = Backend::Ssh.build(machines.len(), Some(&inventory))?;
        let mut lab = Lab::on_testbed(Backend::Ssh, testbed)?;
        trial::run(&mut lab, &machines, &self.settings)
    }
}

/// The folder for all of this process's temporary files, which include the trial's keys. Another
/// process deletes it when this one ends, so that an interrupt leaves nothing behind either.
struct Scratch(Child);

impl Scratch {
    fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("srp-field-").tempdir()?;
        let mut remover = Command::new("setsid");
        remover.args(["--wait", "sh", "-c", "cat; rm -rf \"$0\""]).arg(folder.path());
        let remover = remover.stdin(Stdio::piped()).spawn().context("cannot run setsid")?;
        let _ = tempfile::env::override_temp_dir(&folder.keep());
        Ok(Self(remover))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the remover's input.
        let _ = self.0.wait();
    }
}

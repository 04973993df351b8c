//! Finds srp's programs for each machine. A machine needs none installed, if there is a package for
//! its architecture here.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::machine::Machine;
use crate::paths::program;

/// Where the package puts the programs.
const PACKAGED: &str = "/usr/lib/srp";

#[derive(Args)]
pub(super) struct Sources {
    /// A folder of srp_VERSION_ARCH.deb files; each machine unpacks its own for the trial only
    #[arg(long, value_name = "DIR")]
    packages: Option<PathBuf>,
    /// The folder with hwtests, srpd and srpctl, on a machine for which there is no package
    #[arg(long, value_name = "DIR", default_value = PACKAGED)]
    pub installed: PathBuf,
    /// For hwtests/run: a program that builds the packages, given their architectures
    #[arg(long, value_name = "FILE", requires = "packages", hide = true)]
    builder: Option<PathBuf>,
}

/// The programs on one machine.
pub(super) struct Programs {
    pub folder: PathBuf,
    /// The shell that unpacked a package. It deletes the files when its input ends.
    unpacker: Option<Child>,
}

impl Sources {
    pub(super) fn provide(&self, machines: &[Machine]) -> Result<Vec<Programs>> {
        let remote = machines.iter().filter(|machine| !machine.login.is_local());
        let architectures = BTreeSet::from_iter(remote.map(|it| it.fact("architecture")));
        if let Some(builder) = self.builder.as_ref().filter(|_| !architectures.is_empty()) {
            let status = Command::new(builder).args(&architectures).status()?;
            ensure!(status.success(), "cannot build the packages for {architectures:?}");
        }
        let provide = |machine: &Machine| {
            self.provide_for(machine).with_context(|| format!("cannot use {}", machine.login.name))
        };
        machines.iter().map(provide).collect()
    }

    fn provide_for(&self, machine: &Machine) -> Result<Programs> {
        if machine.login.is_local() {
            return Ok(Programs { folder: program("."), unpacker: None });
        }
        let architecture = machine.fact("architecture");
        let newest = self.packages.as_ref().map(|folder| newest_package(folder, architecture));
        if let Some(package) = newest.transpose()?.flatten() {
            return unpack(machine, &package).with_context(|| format!("cannot unpack {package:?}"));
        }
        ensure!(
            !machine.fact("installed").is_empty(),
            "it has no {:?}: build srp's package with `pkg/build {architecture}`, and either give \
             its folder to --packages or install it there",
            self.installed.join("hwtests")
        );
        Ok(Programs { folder: self.installed.clone(), unpacker: None })
    }
}

fn newest_package(folder: &Path, architecture: &str) -> Result<Option<PathBuf>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot read {folder:?}"))?;
    let packages = entries.flatten().filter(|entry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        name.starts_with("srp_") && name.ends_with(&format!("_{architecture}.deb"))
    });
    let newest = packages.max_by_key(|entry| entry.metadata().and_then(|it| it.modified()).ok());
    Ok(newest.map(|entry| entry.path()))
}

/// Copies a package to a temporary folder on the machine, and unpacks it there.
fn unpack(machine: &Machine, package: &Path) -> Result<Programs> {
    let bytes = fs::read(package)?;
    let script = format!(
        "set -e; folder=$(mktemp -d -t srp-package-XXXXXX); trap 'rm -rf \"$folder\"' EXIT
         trap exit HUP PIPE; head -c {} >\"$folder/deb\"
         dpkg-deb --extract \"$folder/deb\" \"$folder\"
         \"$folder{PACKAGED}/hwtests\" help >/dev/null; echo \"programs $folder{PACKAGED}\"; cat",
        bytes.len()
    );
    let mut shell = machine.login.shell(&script);
    let unpacker = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut programs = Programs { folder: PathBuf::new(), unpacker: Some(unpacker) };
    let unpacker = programs.unpacker.as_mut().context("no shell")?;
    unpacker.stdin.as_mut().context("no pipe")?.write_all(&bytes)?;
    let lines = BufReader::new(unpacker.stdout.as_mut().context("no pipe")?).lines();
    let folder =
        lines.map_while(Result::ok).find_map(|line| Some(line.strip_prefix("programs ")?.into()));
    programs.folder = folder.context("its programs do not run there: see the message above")?;
    Ok(programs)
}

impl Drop for Programs {
    fn drop(&mut self) {
        // Waiting closes the shell's input.
        let _ = self.unpacker.as_mut().map(Child::wait);
    }
}

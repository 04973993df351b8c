//! A way to run shell commands on a real machine: one shared SSH connection, or this machine itself.

use std::io::{IsTerminal, Write, stdin};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::Run;
use super::remote::Agent;

/// Takes the password from standard input, even if sudo has a cached one.
const SUDO_WITH_PASSWORD: &str = "sudo -k -S -p ''";

pub(crate) struct Login {
    /// The machine as the user named it.
    pub name: String,
    /// `None` for this machine.
    ssh: Option<Ssh>,
    /// The words before a command that make it run as root.
    sudo: &'static str,
    /// The line that sudo reads first, if it needs a password.
    password_line: String,
}

struct Ssh {
    options: Vec<String>,
    /// Holds the shared connection's socket.
    _folder: TempDir,
}

/// `text` as one word of a shell command.
pub(crate) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Login {
    pub(crate) fn local() -> Self {
        Self { name: "local".into(), ssh: None, sudo: "", password_line: String::new() }
    }

    /// The first command opens the connection.
    pub(crate) fn ssh(host: &str, options: &[String]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let socket = format!("-oControlPath={}/ssh", folder.path().display());
        let sharing = ["-oControlMaster=auto", "-oControlPersist=120", &socket].map(str::to_owned);
        let ssh = Some(Ssh { options: [options, &sharing].concat(), _folder: folder });
        Ok(Self { name: host.into(), ssh, sudo: "", password_line: String::new() })
    }

    pub(crate) fn is_local(&self) -> bool {
        self.ssh.is_none()
    }

    /// Logs in, and finds out how to become root. ssh and sudo may each ask for a password, once.
    pub(crate) fn open(mut self) -> Result<Self> {
        if let Some(ssh) = &self.ssh {
            let mut first = Command::new("ssh");
            first.args(&ssh.options).args(["-oConnectTimeout=30", "--", &self.name, "true"]);
            let status = first.stdin(Stdio::null()).status().context("cannot run ssh")?;
            ensure!(status.success(), "cannot log in: check that `ssh {}` works", self.name);
        }
        let script = "if [ $(id -u) = 0 ]; then echo root; elif sudo -k -n true; then echo sudo; \
                      elif command -v sudo >/dev/null; then echo password; fi";
        match self.shell(script).run()?.lines().last() {
            Some("root") => {}
            Some("sudo") => self.sudo = "sudo -n",
            Some("password") => self.ask_for_password()?,
            _ => anyhow::bail!("it has no sudo: install that, or log in as root"),
        }
        Ok(self)
    }

    fn ask_for_password(&mut self) -> Result<()> {
        self.sudo = SUDO_WITH_PASSWORD;
        let password = if stdin().is_terminal() {
            rpassword::prompt_password(format!("Password for sudo on {}: ", self.name))?
        } else {
            stdin().lines().next().transpose()?.unwrap_or_default()
        };
        self.password_line = password + "\n";
        let mut check = self.shell(&format!("{SUDO_WITH_PASSWORD} true"));
        let mut check = check.stdin(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        check.stdin.take().context("no pipe")?.write_all(self.password_line.as_bytes())?;
        ensure!(check.wait()?.success(), "sudo refused: check the password, or log in as root");
        Ok(())
    }

    /// The command line that runs `script` on the machine, as the user who logged in.
    fn words(&self, script: &str) -> Vec<String> {
        let Some(ssh) = &self.ssh else {
            // This mimics ssh. An interrupt at the terminal does not reach the script, and the
            // command lasts until every process has closed the script's output.
            let script = format!("sh -c {} | cat", quoted(script));
            return ["setsid", "--wait", "bash", "-o", "pipefail", "-c", &script]
                .map(str::to_owned)
                .into();
        };
        let rest = ["-oBatchMode=yes", "--", &self.name, &format!("exec sh -c {}", quoted(script))];
        [&["ssh".to_owned()], &ssh.options[..], &rest.map(str::to_owned)].concat()
    }

    pub(crate) fn shell(&self, script: &str) -> Command {
        let words = self.words(script);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command
    }

    /// The agent in the machine's folder `programs`, run as root.
    pub(crate) fn agent(&self, programs: &Path) -> Agent {
        let program = quoted(&programs.join("hwtests").to_string_lossy());
        // sudo would clear SSH_CONNECTION, which shows the interface that the login depends on.
        let script =
            format!("exec {} env SSH_CONNECTION=\"$SSH_CONNECTION\" {program} agent", self.sudo);
        Agent { start: self.words(&script), first_input: self.password_line.clone(), folder: None }
    }
}

impl Drop for Login {
    fn drop(&mut self) {
        if let Some(ssh) = &self.ssh {
            let _ = Command::new("ssh").args(&ssh.options).args(["-Oexit", "--", &self.name]).run();
        }
    }
}

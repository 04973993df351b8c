//! A temporary folder in which a test runs `srpctl` as a user would.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

pub(crate) struct Desk(tempfile::TempDir);

impl Desk {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the network `farm` in `ca`, and the member `a` in `a.srp`.
    pub(crate) fn with_member() -> Self {
        let desk = Self::new();
        desk.ok("init farm --authority ca");
        desk.ok("enroll a --authority ca --out a.srp");
        desk
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.path(name)).unwrap().permissions().mode() & 0o777
    }

    /// Runs `srpctl`, or `srpd --check` if the line starts with `check`.
    pub(crate) fn run(&self, line: &str) -> Output {
        let (program, line) = match line.strip_prefix("check ") {
            Some(config) => (env!("CARGO_BIN_EXE_srpd"), format!("--check --config {config}")),
            None => (env!("CARGO_BIN_EXE_srpctl"), format!("--json {line}")),
        };
        Command::new(program).args(line.split(' ')).current_dir(self.0.path()).output().unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> Value {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {output:?}");
        serde_json::from_slice(&output.stdout).unwrap_or_default()
    }

    #[track_caller]
    pub(crate) fn fails(&self, line: &str, code: i32, cause: &str) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{line}: {message}");
        assert!(message.contains(cause) && output.stdout.is_empty(), "{line}: {message}");
    }
}

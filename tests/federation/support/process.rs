//! Running the binary.

use std::process::{Child, Command, Stdio};
use tempfile::NamedTempFile;

use super::wait_for;

pub(crate) fn crossward(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crossward"));
    command.args(arguments).stdin(Stdio::null());
    command
}

/// Its standard output, trimmed.
#[track_caller]
pub(crate) fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Its standard error. A failure prints no result.
#[track_caller]
pub(crate) fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{:?}", output.status);
    assert_eq!(String::from_utf8_lossy(&output.stdout), "");
    String::from_utf8(output.stderr).unwrap()
}

/// A server, killed when it is dropped.
pub(crate) struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        Self { child: command.stdout(output()).stderr(output()).spawn().unwrap(), log }
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    /// Waits for a condition, and fails at once if the process ends.
    pub(crate) fn wait_until<T>(
        &mut self,
        what: &str,
        mut check: impl FnMut(&Self) -> Option<T>,
    ) -> T {
        wait_for(what, || {
            assert!(self.child.try_wait().unwrap().is_none(), "it ended: {}", self.log());
            check(self)
        })
    }

    /// The port on which a gateway or an IdP says that it listens.
    pub(crate) fn port(&mut self) -> u16 {
        self.wait_until("a listener", |process| process.port_after("listening on"))
    }

    pub(crate) fn port_after(&self, words: &str) -> Option<u16> {
        self.log()
            .split_once(&format!("{words} 127.0.0.1:"))?
            .1
            .split_once(['"', '\n'])?
            .0
            .parse()
            .ok()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, name: &str) {
        succeeds(Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]));
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends SIGTERM, and expects a clean end.
    pub(crate) fn stop(&mut self) {
        self.signal("TERM");
        self.ends_well();
    }

    pub(crate) fn ends_well(&mut self) {
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(8)..].join("\n"));
        }
    }
}

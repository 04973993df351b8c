//! The client's side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use crate::control::{Envelope, Request, Response, VERSION};
use crate::failure::{Failure, Kind};

/// Longer than any lookup.
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn call(socket: &Path, request: Request) -> Result<serde_json::Value, Failure> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let (kind, advice) = match error.kind() {
            ErrorKind::PermissionDenied => (Kind::Permission, "use sudo"),
            _ => (Kind::Unavailable, "start srpd, or give its socket with --socket"),
        };
        Failure::new(kind, format!("cannot reach srpd at {socket:?}: {error}: {advice}"))
    })?;
    let request = serde_json::json!(Envelope { version: VERSION, request });
    // A daemon that refuses us may close before reading. Its answer says why.
    let _ = stream.write_all(format!("{request}\n").as_bytes());
    let mut line = String::new();
    let read = (stream.set_read_timeout(Some(TIMEOUT)))
        .and_then(|()| BufReader::new(stream).read_line(&mut line));
    match read.ok().and_then(|_| serde_json::from_str(&line).ok()) {
        Some(Response::Ok(value)) => Ok(value),
        Some(Response::Error(failure)) => Err(failure),
        None => {
            let cause = format!("srpd at {socket:?} gave no answer: look at its log");
            Err(Failure::new(Kind::Unavailable, cause))
        }
    }
}

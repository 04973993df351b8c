//! The client's side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::control::{Envelope, Request, Response, VERSION};
use crate::failure::{Failure, Kind};

/// How long to wait for an answer, which is longer than any lookup takes.
const TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn call(socket: &Path, request: Request) -> Result<Value, Failure> {
    Connection::open(socket, request, Some(TIMEOUT))?.next()
}

pub(super) struct Connection<'a> {
    socket: &'a Path,
    reader: BufReader<UnixStream>,
}

impl<'a> Connection<'a> {
    pub(crate) fn open(
        socket: &'a Path,
        request: Request,
        timeout: Option<Duration>,
    ) -> Result<Self, Failure> {
        let connected = UnixStream::connect(socket);
        let mut stream = connected
            .and_then(|stream| stream.set_read_timeout(timeout).map(|()| stream))
            .map_err(|error| {
                let (kind, advice) = match error.kind() {
                    ErrorKind::PermissionDenied => (Kind::Permission, "use sudo"),
                    _ => (Kind::Unavailable, "start srpd, or give its socket with --socket"),
                };
                Failure::new(kind, format!("cannot reach srpd at {socket:?}: {error}: {advice}"))
            })?;
        let second_line = match &request {
            Request::PublishKeyEvents { events } => format!("{}\n", serde_json::json!(events)),
            _ => String::new(),
        };
        let request = serde_json::json!(Envelope { version: VERSION, request });
        // A daemon that refuses the connection may close it before reading. Ignore the write error,
        // because the daemon's answer gives the reason.
        let _ = stream.write_all(format!("{request}\n{second_line}").as_bytes());
        Ok(Self { socket, reader: BufReader::new(stream) })
    }

    pub(crate) fn next(&mut self) -> Result<Value, Failure> {
        let mut line = String::new();
        match self.reader.read_line(&mut line).ok().and_then(|_| serde_json::from_str(&line).ok()) {
            Some(Response::Ok(value)) => Ok(value),
            Some(Response::Error(failure)) => Err(failure),
            Some(Response::Deferred(_)) | None => {
                let cause = format!(
                    "srpd at {:?} gave no answer, or has stopped: look at its log",
                    self.socket
                );
                Err(Failure::new(Kind::Unavailable, cause))
            }
        }
    }
}

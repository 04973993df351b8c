//! The control socket's server. Each client has its own task, a limit on the size of its request
//! and a deadline, so that no client can delay routing or another user's requests.

use std::collections::BTreeMap;
use std::fs::{
    Permissions, {self},
};
use std::io::{
    ErrorKind, {self},
};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Mutex, broadcast, mpsc, oneshot};
use tokio::time::timeout;

use crate::control;
use crate::control::{Envelope, Event, Request, Response};
use crate::failure::{Failure, Kind};

const MAX_REQUEST: u64 = 4096;
/// The limit for the line of key events that a privileged client may add to its request.
const MAX_KEY_EVENTS: u64 = 4 << 20;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many events may wait for a slow monitor before the oldest are discarded.
const MONITOR_BACKLOG: usize = 128;
const MAX_CLIENTS_PER_USER: usize = 32;
const MAX_PRIVILEGED_CLIENTS: usize = 256;
const MAX_UNPRIVILEGED_CLIENTS: usize = 256;

/// A request, and the channel on which to send its answer.
pub(crate) struct Call {
    pub request: Request,
    pub answer: oneshot::Sender<Response>,
}

/// The event loop's end of the control socket. Dropping it removes the socket file.
pub(crate) struct Server {
    path: PathBuf,
    pub calls: mpsc::Receiver<Call>,
    pub monitors: broadcast::Sender<Event>,
}

/// The channels between a client's task and the router.
#[derive(Clone)]
struct RouterChannels {
    calls: mpsc::Sender<Call>,
    monitors: broadcast::Sender<Event>,
    /// Held during deferred work, so that it takes one thread however many clients ask.
    worker: Arc<Mutex<()>>,
}

impl Server {
    pub(crate) fn start(path: &Path) -> Result<Self, Failure> {
        if std::os::unix::net::UnixStream::connect(path).is_ok() {
            let cause =
                format!("another srpd listens on {path:?}: stop it, or give another --socket");
            return Err(Failure::new(Kind::Failed, cause));
        }
        let listener =
            bind(path).map_err(|error| Failure::system(format!("listen on {path:?}"), error))?;
        let (sender, calls) = mpsc::channel(16);
        let monitors = broadcast::Sender::new(MONITOR_BACKLOG);
        tokio::spawn(accept(
            listener,
            RouterChannels { calls: sender, monitors: monitors.clone(), worker: Arc::default() },
        ));
        Ok(Self { path: path.to_owned(), calls, monitors })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path) -> io::Result<UnixListener> {
    if let Some(folder) =
        path.parent().filter(|parent| !parent.as_os_str().is_empty() && !parent.exists())
    {
        fs::create_dir_all(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    match fs::symlink_metadata(path) {
        Ok(stale) if stale.file_type().is_socket() => fs::remove_file(path)?,
        Ok(_) => {
            return Err(io::Error::new(
                ErrorKind::AlreadyExists,
                "a file that is not a socket is there",
            ));
        }
        Err(_) => {}
    }
    let listener = UnixListener::bind(path)?;
    // Any user may connect. `read_request` checks the privileges for each request.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// Limits the number of open connections for each user ID. Every connection holds a reference to
/// its user's token, so the token's reference count is the user's number of connections.
#[derive(Default)]
struct ConnectionSlots(BTreeMap<u32, Weak<()>>);

impl ConnectionSlots {
    /// A token for one more connection, or `None` if a limit has been reached.
    fn take(&mut self, user: u32) -> Option<Arc<()>> {
        self.0.retain(|_, slot| slot.strong_count() > 0);
        let taken = self.0.get(&user).map_or(0, Weak::strong_count);
        let unprivileged = self.0.iter().filter(|(user, _)| !is_privileged(**user));
        let all_unprivileged: usize = unprivileged.map(|(_, slot)| slot.strong_count()).sum();
        let room = if is_privileged(user) {
            taken < MAX_PRIVILEGED_CLIENTS
        } else {
            taken < MAX_CLIENTS_PER_USER && all_unprivileged < MAX_UNPRIVILEGED_CLIENTS
        };
        let slot = room.then(|| self.0.get(&user).and_then(Weak::upgrade).unwrap_or_default())?;
        self.0.insert(user, Arc::downgrade(&slot));
        Some(slot)
    }
}

fn is_privileged(user: u32) -> bool {
    user == 0 || user == nix::unistd::geteuid().as_raw()
}

async fn accept(listener: UnixListener, channels: RouterChannels) {
    let mut slots = ConnectionSlots::default();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The likely cause is a lack of descriptors. Some will be freed as clients reach their
            // deadlines.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(user) = stream.peer_cred().map(|peer| peer.uid()) else { continue };
        match slots.take(user) {
            Some(slot) => drop(tokio::spawn(serve(stream, user, channels.clone(), slot))),
            None => {
                let busy = Failure::new(Kind::Unavailable, "srpd has too many clients: try again");
                let line = encode(&Response::Error(busy));
                let _ =
                    stream.into_std().and_then(|mut stream| io::Write::write(&mut stream, &line));
            }
        }
    }
}

fn encode(response: &Response) -> Vec<u8> {
    let mut line = serde_json::to_vec(response).unwrap_or_default();
    line.push(b'\n');
    line
}

/// Encodes a response, after doing its deferred work on another thread.
async fn finish(response: Response, worker: &Mutex<()>) -> Vec<u8> {
    let Response::Deferred(work) = response else { return encode(&response) };
    let _turn = worker.lock().await;
    tokio::task::spawn_blocking(|| encode(&work())).await.unwrap_or_default()
}

async fn serve(mut stream: UnixStream, user: u32, channels: RouterChannels, _slot: Arc<()>) {
    let request = match read_request(&mut stream, user).await {
        Ok(request) => request,
        Err(failure) => return drop(send(&mut stream, &encode(&Response::Error(failure))).await),
    };
    let events = matches!(request, Request::Monitor).then(|| channels.monitors.subscribe());
    let (answer, response) = oneshot::channel();
    let _ = channels.calls.send(Call { request, answer }).await;
    let response = response.await.unwrap_or_else(|_| {
        Response::Error(Failure::new(Kind::Unavailable, "srpd is stopping or reloading: try again"))
    });
    let line = finish(response, &channels.worker).await;
    if let (Ok(()), Some(events)) = (send(&mut stream, &line).await, events) {
        let _ = stream_events(&mut stream, events).await;
    }
}

async fn send(stream: &mut UnixStream, line: &[u8]) -> io::Result<()> {
    timeout(CLIENT_TIMEOUT, stream.write_all(line)).await?
}

/// Sends events to a monitor until the client disconnects or stops reading.
async fn stream_events(
    stream: &mut UnixStream,
    mut events: broadcast::Receiver<Event>,
) -> io::Result<()> {
    loop {
        let event = match timeout(CLIENT_TIMEOUT, events.recv()).await {
            Ok(Ok(event)) => event,
            Ok(Err(RecvError::Lagged(count))) => Event::Missed { count },
            Ok(Err(RecvError::Closed)) => return Ok(()),
            // No event came, so check for a disconnect: an empty write fails if the other end is
            // closed.
            Err(_) => match stream.try_write(&[]) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => continue,
            },
        };
        send(stream, &encode(&Response::of(Ok(event)))).await?;
    }
}

/// Reads one line of JSON.
async fn read_line<T: DeserializeOwned>(
    reader: &mut BufReader<&mut UnixStream>,
    limit: u64,
) -> Result<T, Failure> {
    let (mut line, mut reader) = (Vec::new(), reader.take(limit));
    let read = timeout(CLIENT_TIMEOUT, reader.read_until(b'\n', &mut line)).await;
    if !read.is_ok_and(|read| read.is_ok_and(|length| (length as u64) < limit)) {
        return Err(misuse(format!(
            "send one line of under {limit} bytes within {CLIENT_TIMEOUT:?}"
        )));
    }
    serde_json::from_slice(&line)
        .map_err(|error| misuse(format!("srpd does not understand the request: {error}")))
}

fn misuse(cause: String) -> Failure {
    Failure::new(Kind::Usage, cause)
}

async fn read_request(stream: &mut UnixStream, user: u32) -> Result<Request, Failure> {
    let mut reader = BufReader::new(stream);
    let Envelope { version, mut request } = read_line(&mut reader, MAX_REQUEST).await?;
    if version != control::VERSION {
        return Err(misuse(format!("srpd speaks version {}, not {version}", control::VERSION)));
    }
    if request.needs_privilege() && !is_privileged(user) {
        return Err(Failure::new(Kind::Permission, "only root may do that: use sudo"));
    }
    if let Request::PublishKeyEvents { events } = &mut request {
        *events = read_line(&mut reader, MAX_KEY_EVENTS).await?;
    }
    Ok(request)
}

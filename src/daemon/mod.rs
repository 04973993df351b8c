//! `srpd`: the protocol core run against this machine's radios and routing tables.

mod calls;
mod cell;
pub mod config;
mod events;
mod forwarding;
mod held;
mod host;
mod interface;
pub mod journal;
mod kernel;
mod ledger;
mod local;
pub mod packet;
mod router;
mod server;
pub mod store;
mod tables;
mod usage;
mod views;

use std::fs::{self, File};
use std::io::{ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use nix::fcntl::{Flock, FlockArg};
use tracing::{Level, error, info, warn};

use self::config::Settings;
use self::events::{Order, Signals};
use self::host::failed;
use self::router::Router;
use self::server::Server;
use crate::control::DEFAULT_SOCKET;
use crate::failure::{self, Failure, Kind};
use crate::identity::Credentials;

/// The srp mesh routing daemon. It runs in the foreground and does all network set-up itself.
///
/// SIGHUP reloads the configuration. SIGTERM undoes the set-up and exits.
#[derive(Debug, Parser)]
#[command(name = "srpd", version)]
pub struct Options {
    /// The configuration that `srpctl join` wrote
    #[arg(long, value_name = "FILE", default_value = "/etc/srp/srpd.toml")]
    config: PathBuf,
    /// Where learned certificates are kept
    #[arg(long, value_name = "DIR", default_value = "/var/lib/srp")]
    state_dir: PathBuf,
    /// The control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Validate the configuration and exit
    #[arg(long)]
    check: bool,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

/// The whole of `srpd`.
pub fn main() -> ExitCode {
    failure::finish("srpd", run(&Options::parse()))
}

pub fn run(options: &Options) -> Result<(), Failure> {
    tracing_subscriber::fmt()
        .with_max_level(options.log_level)
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
    let settings = Settings::load(&options.config)?;
    if options.check {
        let _ = writeln!(std::io::stdout(), "{:?} is valid", options.config);
        return Ok(());
    }
    let _lock = claim_state_folder(&options.state_dir)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(failed("start the event loop"))?.block_on(serve(options, settings))
}

/// `None` if the disk cannot take the folder, which must not stop the routing.
fn claim_state_folder(path: &Path) -> Result<Option<Flock<File>>, Failure> {
    use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let folder = match fs::create_dir_all(path).and_then(|()| File::open(path)) {
        Ok(folder) => folder,
        Err(error) if matches!(error.kind(), QuotaExceeded | ReadOnlyFilesystem | StorageFull) => {
            warn!(?path, %error, "cannot create the state folder: nothing will be stored");
            return Ok(None);
        }
        Err(error) => {
            return Err(Failure::system(format!("create the state folder {path:?}"), error));
        }
    };
    Flock::lock(folder, FlockArg::LockExclusiveNonblock).map(Some).map_err(|_| {
        let cause = format!("another srpd uses {path:?}: stop it, or give another --state-dir");
        Failure::new(Kind::Failed, cause)
    })
}

async fn serve(options: &Options, mut settings: Settings) -> Result<(), Failure> {
    let mut signals = Signals::listen().map_err(failed("listen for signals"))?;
    let mut server = Server::start(&options.socket)?;
    let mut router = Router::start(&settings, &options.state_dir)?;
    let Credentials { certificate, network, .. } = &settings.credentials;
    info!(name = %certificate.name, address = %certificate.id, network = %network.name, "started");

    while events::run(&mut router, &mut server, &mut signals).await == Order::Reload {
        match Settings::load(&options.config) {
            Err(failure) => error!("keeping the running configuration: {failure}"),
            Ok(new) if new.same_as(&settings) => info!("the configuration has not changed"),
            Ok(new) => {
                drop(router);
                router = match Router::start(&new, &options.state_dir) {
                    Ok(restarted) => {
                        info!("reloaded");
                        settings = new;
                        restarted
                    }
                    Err(failure) => {
                        error!("going back to the previous configuration: {failure}");
                        Router::start(&settings, &options.state_dir)?
                    }
                };
            }
        }
    }
    info!("stopping");
    Ok(())
}

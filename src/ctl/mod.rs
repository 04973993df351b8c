//! `srpctl`: sets up a network, and asks the daemon about it.

mod client;
mod demo;
mod output;
mod queries;
mod setup;
pub mod srpsim;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::output::Report;
use crate::control::{DEFAULT_SOCKET, Request};
use crate::daemon;
use crate::failure::{self, Failure};
use crate::identity::{Listed, Revocation};
use crate::linux::files;

/// Sets up an srp mesh, and asks the local srpd about it.
#[derive(Parser)]
#[command(name = "srpctl", version)]
struct Options {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a network's authority
    Init(setup::Init),
    /// Admit a member, and write its bundle
    Enroll(setup::Enroll),
    /// Make a member's key on the member, so that its bundle holds no secret
    Keygen(setup::Keygen),
    /// Unpack a bundle on the member, and write srpd's configuration
    Join(setup::Join),
    /// End a member's key, and write the revocation
    Revoke(setup::Revoke),
    /// Hand a revocation to the local daemon, for the mesh to spread (needs root)
    Publish {
        /// The file that `srpctl revoke` wrote
        file: PathBuf,
    },
    /// Show the route to a member, discovering it if need be
    Route {
        /// A member's name or address
        #[arg(value_name = "DEST")]
        destination: String,
        /// Discover again even if a route is known (needs root)
        #[arg(long)]
        fresh: bool,
    },
    /// List this node's routes
    Routes,
    /// Show this node, its interfaces, and what it has dropped
    Status,
    /// List the members in radio range
    #[command(alias = "neighbours")]
    Neighbors,
    /// List every member that this node knows of
    Members,
    /// Run a small mesh in throw-away namespaces, break a link, and watch it heal
    Demo,
    /// The demo's daemons: `cargo run` builds no srpd for it to start
    #[command(hide = true)]
    DemoDaemon(daemon::Options),
}

/// The whole of `srpctl`.
pub fn main() -> ExitCode {
    failure::finish("srpctl", run(Options::parse()))
}

fn run(Options { socket, json, command }: Options) -> Result<(), Failure> {
    let report: Report = match command {
        Command::Init(init) => init.run()?,
        Command::Enroll(enroll) => enroll.run()?,
        Command::Keygen(keygen) => keygen.run()?,
        Command::Join(join) => join.run()?,
        Command::Revoke(revoke) => revoke.run()?,
        Command::Publish { file } => {
            let certificate = Listed(files::load::<Revocation>(&file)?.certificate);
            queries::ask(&socket, Request::Publish { certificate }, queries::published)?
        }
        Command::Route { destination, fresh } => {
            queries::ask(&socket, Request::Route { destination, fresh }, queries::route)?
        }
        Command::Routes => queries::ask(&socket, Request::Routes, queries::routes)?,
        Command::Status => queries::ask(&socket, Request::Status, queries::status)?,
        Command::Neighbors => queries::ask(&socket, Request::Neighbors, queries::neighbors)?,
        Command::Members => queries::ask(&socket, Request::Members, queries::members)?,
        Command::Demo => demo::run(!json)?,
        Command::DemoDaemon(options) => return daemon::run(&options),
    };
    report.print(json)
}

//! The commands that run on the member's machine.
//!
//! - `keygen`, `join`, `leave`: the commands of those names.
//! - `boot`: `join --from-boot`, which joins unattended with a bundle on the boot partition.
//! - `country`: stores and sets the country whose radio rules apply.
//! - `folder`: the member's files, and the copies that are kept when one is replaced.

mod boot;
mod country;
mod folder;
mod join;
mod keygen;
mod leave;

pub(crate) use join::Join;
pub(crate) use keygen::Keygen;
pub(crate) use leave::Leave;

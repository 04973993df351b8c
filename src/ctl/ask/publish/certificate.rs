//! Publishes one revocation or grant, and says what is in force afterwards.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::json;
use srp_proto::identity::{Listed, RosterFile, SignedCertificate};

use super::spreading;
use crate::control::{MemberEntry, Published, Request};
use crate::ctl::ask::{client, fetch, read};
use crate::failure::Failure;
use crate::output::Report;

const CATCH_UP: &str = "run `srpctl catch-up` at the authority";

pub(super) fn publish(socket: &Path, signed: SignedCertificate) -> Result<Report, Failure> {
    let json = client::call(socket, Request::Publish { certificate: Listed(signed.clone()) })?;
    let published: Published = read(&json)?;
    if published.key_revoked.is_none() && !published.superseded {
        check_released_daemon(socket, &signed, &published)?;
    }
    Ok(Report { text: outcome(&published)?, json })
}

/// Hands a roster's certificates one by one to a daemon on release 0.1.0. Those of revoked keys are
/// left out, since it would accept one for its serial.
pub(super) fn publish_to_released(socket: &Path, file: &RosterFile) -> Result<Report, Failure> {
    let (mut revoked, mut count, mut neighbors) = (BTreeSet::new(), 0, 0);
    for (signed, claimed) in file.in_order().filter_map(|it| Some((it, it.claims().ok()?))) {
        revoked.extend(claimed.revoked.then_some(claimed.key));
        if claimed.revoked || !revoked.contains(&claimed.key) {
            let request = Request::Publish { certificate: Listed(signed.clone()) };
            let published: Published = fetch(socket, request)?;
            count += usize::from(published.news);
            neighbors = published.neighbors;
        }
    }
    let text = format!(
        "Certificates new to this node: {count}. {}\nThis srpd runs 0.1.0, and keeps only the \
         newest certificate for each address: publish the file on an upgraded member too.",
        spreading(count > 0, neighbors)
    );
    Ok(Report {
        text,
        json: json!({"news": count > 0, "certificates": count, "neighbors": neighbors}),
    })
}

/// A daemon on release 0.1.0 ignores a certificate whose serial it already holds for that address,
/// and answers as if it knew the certificate.
fn check_released_daemon(
    socket: &Path,
    signed: &SignedCertificate,
    Published { name, address, .. }: &Published,
) -> Result<(), Failure> {
    let members: Vec<MemberEntry> = fetch(socket, Request::Members)?;
    let held = members.into_iter().find(|member| member.address == *address);
    let is_in_force = signed.claims().ok().zip(held).is_some_and(|(claimed, held)| {
        (claimed.revoked, claimed.grants.gateway, claimed.grants.subnets)
            == (held.revoked, held.gateway, held.subnets)
    });
    is_in_force.then_some(()).ok_or_else(|| {
        Failure::failed(format!(
            "nothing has changed: this srpd runs 0.1.0, and holds another certificate for {name} \
             with the same serial: {CATCH_UP}, and publish its file"
        ))
    })
}

fn outcome(published: &Published) -> Result<String, Failure> {
    let &Published { ref name, address, revoked, superseded, conflict, .. } = published;
    let key_revoked = published.key_revoked == Some(true);
    let spread = spreading(published.news, published.neighbors);
    let mut text = match (revoked, superseded) {
        (true, _) if published.has_other_key => format!(
            "The key in this file is revoked, but {name} is still a member under another key. If \
             you meant that key, {CATCH_UP}, and revoke {name} again."
        ),
        (true, true) if key_revoked => {
            format!("{name}'s key is revoked, and {address} has a newer certificate. {spread}")
        }
        (true, false) => format!("{name} ({address}) is revoked. {spread}"),
        (false, false) => format!("{name} ({address}) has its new grants. {spread}"),
        (false, true) if conflict && published.news => {
            let cause = if key_revoked { "its key is revoked" } else { "another has its serial" };
            return Err(Failure::failed(format!(
                "{name} does not get these grants, because {cause}. This file comes from a copy \
                 of the authority that is out of date: {CATCH_UP}"
            )));
        }
        (true, true) => format!(
            "{name} is not revoked by this: {address} has a newer certificate, and this srpd runs \
             0.1.0, which goes by serials. If the key is still in use, {CATCH_UP}, and revoke again."
        ),
        (false, true) => {
            return Ok(format!(
                "Nothing has changed: {name}'s address {address} has a newer certificate."
            ));
        }
    };
    if published.rotated {
        text += "\nMembers on 0.1.0 cannot verify what a rotated authority key signs.";
    } else if conflict {
        text += &format!(
            "\nAnother copy of the authority has issued a conflicting certificate, which members \
             on 0.1.0 may follow: {CATCH_UP}, and publish its file."
        );
    }
    Ok(text)
}

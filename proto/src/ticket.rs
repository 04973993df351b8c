//! Tickets prove to a node that a message was made recently, with no synchronised clocks and no
//! stored state.
//!
//! A *ticket* is the issuing node's uptime, authenticated under a key that the node drew at start.
//! A source includes the ticket under its tag on a commit. The issuer then knows that the commit
//! was made after the ticket was issued, and so after the issuer's last restart.

use std::time::Duration;

use crate::identity::MacKey;
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::Ticket;

/// How long a node accepts a ticket after issuing it.
pub const TICKET_LIFETIME: Duration = Duration::from_secs(40);

/// Issues and checks this node's tickets.
pub(crate) struct TicketIssuer(MacKey);

impl TicketIssuer {
    pub(crate) fn new(key: MacKey) -> Self {
        Self(key)
    }

    pub(crate) fn issue(&self, now: Time) -> Ticket {
        self.at(now.as_millis())
    }

    /// Checks that this node issued the ticket within `TICKET_LIFETIME` and since its last restart.
    /// Returns the time of issue, rounded down to a millisecond.
    pub(crate) fn check(&self, now: Time, ticket: Ticket) -> Result<Time, Refusal> {
        // The ticket carries the low 32 bits of the time, and its proof covers all 64.
        let age = u64::from((now.as_millis() as u32).wrapping_sub(ticket.issued));
        let issued = now.as_millis().checked_sub(age).ok_or(Refusal::StaleTicket)?;
        require(Duration::from_millis(age) < TICKET_LIFETIME, Refusal::StaleTicket)?;
        require(self.at(issued) == ticket, Refusal::StaleTicket)?;
        Ok(Time::ZERO + Duration::from_millis(issued))
    }

    fn at(&self, millis: u64) -> Ticket {
        let tag = self.0.tag(&[&millis.to_be_bytes()]);
        Ticket { issued: millis as u32, proof: (u128::from_be_bytes(tag.0) >> 64) as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    #[test]
    fn a_ticket_is_good_for_its_lifetime_even_when_the_counter_wraps() {
        let issuer = TicketIssuer::new(MacKey::from_seed([1; 32]));
        for issued in [0, 5000, (1 << 32) - 10] {
            let ticket = issuer.issue(at(issued));
            assert_eq!(issuer.check(at(issued + 39_999), ticket), Ok(at(issued)));
            for late in [40_000, 1 << 32] {
                assert_eq!(issuer.check(at(issued + late), ticket), Err(Refusal::StaleTicket));
            }
        }
    }

    #[test]
    fn a_ticket_cannot_be_postdated_or_outlive_a_restart() {
        let [issuer, restarted] = [1, 2].map(|n| TicketIssuer::new(MacKey::from_seed([n; 32])));
        let ticket = issuer.issue(at(100));
        let postdated = Ticket { issued: 101, ..ticket };
        assert_eq!(issuer.check(at(200), postdated), Err(Refusal::StaleTicket));
        assert_eq!(restarted.check(at(200), ticket), Err(Refusal::StaleTicket));
    }
}

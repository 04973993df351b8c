//! The protocol core under test. A test names the step or invariant that it is about.

mod air;
mod air_abuse;
mod appendix_a;
mod appendix_b;
mod attacks;
mod bounds;
mod choice;
mod commit;
mod dropping;
mod economy;
mod gateways;
mod gossip;
mod healing;
mod lemmas;
mod link;
mod notes;
mod rig;
mod routing;
mod sessions;
mod slow;
mod vectors;

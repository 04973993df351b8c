//! Route discovery: the paper's appendices and lemmas, and what srp adds to them.

mod appendix_a;
mod appendix_b;
mod economy;
mod lemmas;
mod notes;

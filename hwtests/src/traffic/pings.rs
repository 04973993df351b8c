//! A continuous `ping`, and the loss and outages that its answers show.

use anyhow::{Context, Result, ensure};

use crate::clock::now;
use crate::exec::{Running, eventually};
use crate::lab::{Family, Lab};

/// The default seconds between pings, which gives fifty a second.
pub(crate) const GAP: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Answer {
    pub at: f64,
    pub sequence: u32,
    pub round_trip: f64,
}

fn parse(line: &str) -> Option<Answer> {
    let field = |name| line.split(name).nth(1)?.split([' ', ']']).next();
    (line.contains("bytes from") && !line.contains("DUP")).then_some(Answer {
        at: field("[")?.parse().ok()?,
        sequence: field("icmp_seq=")?.parse().ok()?,
        round_trip: field("time=")?.parse::<f64>().ok()? / 1000.0,
    })
}

pub(crate) struct Pings(pub Running);

impl Lab {
    /// Starts a ping every `gap` seconds, for ten minutes at most.
    pub(crate) fn pings_every(
        &self,
        gap: f64,
        from: usize,
        to: usize,
        family: Family,
    ) -> Result<Pings> {
        let options = format!("-D -i {gap} -c {}", (600.0 / gap) as u32);
        self.start_ping(from, to, family, &options).map(Pings)
    }

    /// Starts fifty pings a second, and waits until ten in a row have been answered.
    pub(crate) fn pings(&self, from: usize, to: usize, family: Family) -> Result<Pings> {
        let pings = self.pings_every(GAP, from, to, family)?;
        pings.wait_for_run(10)?;
        Ok(pings)
    }
}

impl Pings {
    pub(crate) fn answers(&self) -> Result<Vec<Answer>> {
        Ok(self.0.lines()?.iter().filter_map(|line| parse(line)).collect())
    }

    /// Finds `length` consecutive requests that were sent after `since` and all answered, and
    /// returns the first of their answers.
    pub(crate) fn run_since(&self, since: f64, length: usize) -> Result<Answer> {
        let mut answers = self.answers()?;
        answers.retain(|answer| answer.at - answer.round_trip > since);
        answers.sort_by_key(|answer| answer.sequence);
        let mut runs = answers.chunk_by(|a, b| a.sequence + 1 == b.sequence);
        Ok(runs.find(|run| run.len() >= length).context("no such run yet")?[0])
    }

    /// Waits until `length` requests in a row, from now on, have been answered. Returns the seconds
    /// until the first of those answers.
    pub(crate) fn wait_for_run(&self, length: usize) -> Result<f64> {
        let since = now();
        let what = format!("{length} pings in a row are answered");
        Ok(eventually(&what, || self.run_since(since, length))?.at - since)
    }

    /// The longest gap between two answers, among the gaps that ended after `since`.
    pub(crate) fn longest_silence(&self, since: f64) -> Result<f64> {
        let answers = self.answers()?;
        let gaps = answers.windows(2).filter(|pair| pair[1].at > since);
        gaps.map(|pair| pair[1].at - pair[0].at).reduce(f64::max).context("no answers")
    }

    /// Requests that went unanswered between the first and the last answer after `since`.
    pub(crate) fn lost_since(&self, since: f64) -> Result<u32> {
        let answers = self.answers()?;
        let sequences: Vec<_> = answers
            .iter()
            .filter(|answer| answer.at > since)
            .map(|answer| answer.sequence)
            .collect();
        let (first, last) =
            sequences.iter().min().zip(sequences.iter().max()).context("no answers")?;
        Ok((last - first + 1).saturating_sub(sequences.len() as u32))
    }

    /// Checks that every request from the first answered one until now was answered. The flow must
    /// still be sending.
    pub(crate) fn expect_none_lost(&self) -> Result<()> {
        self.expect_none_lost_until(now())
    }

    /// Checks that every request from the first answered one until `end` was answered. A loss shows
    /// only as a gap before a later answer, so this waits for the answer to a request sent after
    /// `end`.
    pub(crate) fn expect_none_lost_until(&self, end: f64) -> Result<()> {
        eventually("a later ping shows that the flow is alive", || self.run_since(end, 1))?;
        let lost = self.lost_since(0.0)?;
        ensure!(lost == 0, "{lost} pings were lost");
        Ok(())
    }
}

//! Statistics from /proc about a running program and its network namespace.

use std::fs;

use anyhow::{Context, Result};

use super::Running;

pub(crate) struct Sent {
    pub bytes: u64,
    pub packets: u64,
}

impl Running {
    fn file(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{name}", self.pid()))?)
    }

    /// The number after `label` in a file of labelled lines.
    fn figure(&self, file: &str, label: &str) -> Result<u64> {
        let text = self.file(file)?;
        let mut words = text.split_whitespace().skip_while(|word| *word != label);
        Ok(words.nth(1).with_context(|| format!("no {label} in {file}"))?.parse()?)
    }

    pub(crate) fn resident_kib(&self) -> Result<u64> {
        self.figure("smaps_rollup", "Rss:")
    }

    /// The resident memory that no file backs, which is mainly the heap and the stacks.
    pub(crate) fn private_kib(&self) -> Result<u64> {
        self.figure("smaps_rollup", "Anonymous:")
    }

    pub(crate) fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.pid()))?.count())
    }

    pub(crate) fn processor_nanos(&self) -> Result<u64> {
        Ok(self.file("schedstat")?.split(' ').next().unwrap_or_default().parse()?)
    }

    /// The nanoseconds that the program has spent waiting for a processor, and how many times it
    /// was scheduled.
    pub(crate) fn processor_waits(&self) -> Result<[u64; 2]> {
        let text = self.file("schedstat")?;
        let column = |index| text.split_whitespace().nth(index).unwrap_or_default().parse();
        Ok([column(1)?, column(2)?])
    }

    pub(crate) fn sent(&self, interface: &str) -> Result<Sent> {
        let (text, label) = (self.file("net/dev")?, format!("{interface}:"));
        let mut columns = text.split_whitespace().skip_while(|word| *word != label).skip(9);
        let mut next =
            || Ok::<u64, anyhow::Error>(columns.next().context("no such interface")?.parse()?);
        Ok(Sent { bytes: next()?, packets: next()? })
    }

    /// Packets that the namespace dropped for a header error. This includes an expired hop limit,
    /// so a routing loop raises the count.
    pub(crate) fn expired_packets(&self) -> Result<u64> {
        let snmp = self.file("net/snmp")?;
        let mut ip = snmp.lines().take(2).map(str::split_whitespace);
        let mut columns = ip.next().into_iter().flatten().zip(ip.next().into_iter().flatten());
        let (_, count) = columns.find(|(name, _)| *name == "InHdrErrors").context("no counter")?;
        Ok(count.parse::<u64>()? + self.figure("net/snmp6", "Ip6InHdrErrors")?)
    }
}

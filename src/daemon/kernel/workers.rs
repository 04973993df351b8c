//! Threads for the calls that wait for a device's driver, so that the routing task never does.
//!
//! A driver that must ask its firmware can take seconds over one call: the Raspberry Pi's waits up
//! to 2.5 s for each answer. Each physical interface therefore has a *worker*, a thread that makes
//! that interface's calls in order. One thread for each interface matters. A second nl80211 call
//! for a busy radio would hold the kernel's `rtnl` lock while it waited for its turn, and every
//! change to a route needs that lock.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::task::{Context, Poll};
use std::thread::{Builder, JoinHandle};

use tokio::sync::oneshot;

use super::failed;
use crate::failure::{Failure, Kind};

/// `None` ends the thread.
type Job = Option<Box<dyn FnOnce() + Send>>;

/// The number of workers inside `holding_rtnl`. The kernel has one such lock for the whole machine.
static RTNL_HOLDERS: AtomicUsize = AtomicUsize::new(0);

/// Runs `calls`, during which the kernel holds `rtnl` while the driver works. That is so when an
/// interface goes up or down, or changes its mode.
pub(crate) fn holding_rtnl<T>(calls: impl FnOnce() -> T) -> T {
    RTNL_HOLDERS.fetch_add(1, Ordering::SeqCst);
    let outcome = calls();
    RTNL_HOLDERS.fetch_sub(1, Ordering::SeqCst);
    outcome
}

/// Whether an rtnetlink request might now wait for a driver. The routing task puts off every such
/// request that can wait.
pub(crate) fn is_rtnl_held() -> bool {
    RTNL_HOLDERS.load(Ordering::SeqCst) > 0
}

/// The outcome of a job that a worker has been given. Dropping it cancels the job, unless the job
/// has begun.
pub(crate) struct Pending<T>(oneshot::Receiver<Result<T, Failure>>);

impl<T> Future for Pending<T> {
    type Output = Result<T, Failure>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let ended = |_| Err(Failure::new(Kind::Failed, "its thread has ended: restart srpd"));
        Pin::new(&mut self.0).poll(cx).map(|outcome| outcome.unwrap_or_else(ended))
    }
}

impl<T> Pending<T> {
    /// The outcome, if the job has ended. Otherwise the task of `cx` is woken when the job ends.
    pub(crate) fn take(&mut self, cx: &mut Context<'_>) -> Option<Result<T, Failure>> {
        let Poll::Ready(outcome) = Pin::new(self).poll(cx) else { return None };
        Some(outcome)
    }
}

/// Gives jobs to one interface's thread. The queue has no cap of its own: an interface waits for a
/// job's outcome before it repeats that job.
#[derive(Clone)]
pub(crate) struct Worker(mpsc::Sender<Job>);

impl Worker {
    pub(crate) fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Pending<T> {
        let (answer, outcome) = oneshot::channel();
        let _ = self.0.send(Some(Box::new(move || {
            if !answer.is_closed() {
                let _ = answer.send(job());
            }
        })));
        Pending(outcome)
    }
}

/// The workers, by interface name. Dropping it waits for the jobs in progress.
#[derive(Default)]
pub(crate) struct Workers(BTreeMap<String, (Worker, JoinHandle<()>)>);

impl Workers {
    /// The interface's worker, which is started if necessary.
    pub(crate) fn of(&mut self, name: &str) -> Result<Worker, Failure> {
        let (worker, _) = match self.0.entry(name.to_owned()) {
            Entry::Occupied(running) => running.into_mut(),
            Entry::Vacant(place) => {
                let (worker, jobs) = mpsc::channel::<Job>();
                let work = move || jobs.into_iter().map_while(|job| job).for_each(|job| job());
                let thread = Builder::new().name(name.to_owned()).spawn(work);
                place.insert((Worker(worker), thread.map_err(failed("start a thread"))?))
            }
        };
        Ok(worker.clone())
    }

    /// Ends the workers of all interfaces but `names`, and waits for their jobs in progress.
    pub(crate) fn keep_only(&mut self, names: &[String]) {
        let (kept, ended): (_, BTreeMap<_, _>) =
            std::mem::take(&mut self.0).into_iter().partition(|(name, _)| names.contains(name));
        self.0 = kept;
        for (Worker(jobs), thread) in ended.into_values() {
            let _ = jobs.send(None);
            let _ = thread.join();
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.keep_only(&[]);
    }
}

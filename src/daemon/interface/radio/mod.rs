//! Keeps one radio in its cell. This state machine runs on the routing task, and gives every call
//! to the driver to the interface's worker, so none of its methods waits.

use std::sync::{Arc, Mutex, PoisonError};
use std::task::Context;
use std::time::Duration;

use srp_proto::identity::RadioMode;
use srp_proto::internal::earliest;
use srp_proto::{Mac, Time};
use tracing::info;

use super::cell::{Cell, Survey, explain};
use super::solitude::Solitude;
use crate::daemon::config::InterfaceConfig;
use crate::daemon::kernel::workers::{Pending, Worker};
use crate::failure::{Failure, Kind};
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::{Nl80211, Station};

/// The least time between two attempts to join.
const RETRY: Duration = Duration::from_millis(500);
/// How often to read the regulatory rules again while they forbid the channel.
const COUNTRY_RETRY: Duration = Duration::from_secs(2);
/// A driver that is given no BSSID scans for about eight seconds before it creates a cell.
const JOIN_TIMEOUT: Duration = Duration::from_secs(20);
/// How often to check a radio that is in its cell.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two moves to another cell. Beacons are not authenticated, so this limits
/// how often forged ones can disrupt the radio.
const MOVE_SPACING: Duration = Duration::from_secs(10);

enum Phase {
    /// The interface is not yet ready for the radio to join.
    Idle,
    Waiting {
        until: Time,
    },
    /// The worker sets the radio's mode and requests the join. The driver's report of success,
    /// which names the BSSID, may arrive before the worker has finished.
    Requesting {
        request: Pending<Cell>,
        confirmed: Option<Mac>,
    },
    /// The driver has accepted the request, and has not yet reported the result.
    Confirming {
        cell: Cell,
        deadline: Time,
    },
    /// The worker makes the calls that follow a join.
    Settling(Pending<Cell>),
    Joined {
        cell: Cell,
        next_survey: Time,
        /// When to read the stations, if that is wanted between two surveys.
        next_reading: Option<Time>,
        survey: Option<Pending<Survey>>,
    },
}

/// A change that the radio's interface must act on.
#[derive(Debug)]
pub(super) enum News {
    Joined,
    /// The radio is out of its cell, and will join again.
    Left,
    /// An attempt to join has failed, and will be repeated.
    Failed(Failure),
    /// `stations` is up to date.
    Surveyed,
}

pub(super) struct Radio {
    config: InterfaceConfig,
    link: LinkInfo,
    worker: Worker,
    /// Only the worker's jobs lock this.
    wifi: Arc<Mutex<Nl80211>>,
    phase: Phase,
    /// The earliest time for the next attempt to join.
    next_attempt: Time,
    /// The cell to which the radio has moved from the one that it first joined.
    moved_to: Option<Mac>,
    /// The earliest time at which the radio may move to another cell.
    next_move: Time,
    solitude: Solitude,
    /// The stations in range at the last survey. Only mac80211 radios list any.
    pub stations: Vec<Station>,
}

impl Radio {
    pub(super) fn new(
        config: InterfaceConfig,
        link: LinkInfo,
        worker: Worker,
        wifi: Nl80211,
    ) -> Self {
        Self {
            config,
            link,
            worker,
            wifi: Arc::new(Mutex::new(wifi)),
            phase: Phase::Idle,
            next_attempt: Time::ZERO,
            moved_to: None,
            next_move: Time::ZERO,
            solitude: Solitude::new(),
            stations: Vec::new(),
        }
    }

    /// The cell that the radio is in.
    pub(super) fn cell(&self) -> Option<&Cell> {
        let Phase::Joined { cell, .. } = &self.phase else { return None };
        Some(cell)
    }

    /// Whether the driver has accepted a request to join, and the join is not yet complete.
    pub(super) fn is_joining(&self) -> bool {
        matches!(self.phase, Phase::Confirming { .. } | Phase::Settling(_))
    }

    /// When `handle_timeout` must next be called.
    pub(super) fn due(&self) -> Option<Time> {
        match self.phase {
            Phase::Waiting { until: due } | Phase::Confirming { deadline: due, .. } => Some(due),
            Phase::Joined { next_survey, next_reading, .. } => {
                earliest([Some(next_survey), next_reading])
            }
            Phase::Idle | Phase::Requesting { .. } | Phase::Settling(_) => None,
        }
    }

    /// Lets the radio join. `link` is its interface's current state.
    pub(super) fn start(&mut self, link: LinkInfo) {
        self.link = link;
        let was_taken_down = !link.up && (self.is_joining() || self.cell().is_some());
        if matches!(self.phase, Phase::Idle) || was_taken_down {
            self.rejoin();
        }
    }

    /// Schedules a new join, which begins by leaving the cell.
    pub(super) fn rejoin(&mut self) -> News {
        self.phase = Phase::Waiting { until: self.next_attempt };
        self.stations.clear();
        News::Left
    }

    /// Has `stations` brought up to date at `time`.
    pub(super) fn read_stations_at(&mut self, time: Time) {
        if let Phase::Joined { next_reading, .. } = &mut self.phase {
            *next_reading = Some(time);
        }
    }

    /// Handles the driver's report that the radio has joined the ad hoc cell `bssid`. A radio that
    /// is already in a cell reports this when its firmware merges that cell with another.
    pub(super) fn handle_join(&mut self, bssid: Mac) -> Option<News> {
        match &mut self.phase {
            Phase::Requesting { confirmed, .. } => {
                *confirmed = Some(bssid);
                None
            }
            Phase::Confirming { cell, .. } | Phase::Joined { cell, .. } => {
                let cell = cell.clone();
                self.settle(cell, bssid);
                Some(News::Left)
            }
            Phase::Idle | Phase::Waiting { .. } | Phase::Settling(_) => None,
        }
    }

    /// Handles a loss of nl80211 events. The result of a join in progress may be among them, so the
    /// join starts again.
    pub(super) fn handle_lost_events(&mut self) -> Option<News> {
        matches!(self.phase, Phase::Confirming { .. }).then(|| self.rejoin())
    }

    pub(super) fn handle_timeout(&mut self, now: Time, has_neighbors: bool) -> Option<News> {
        self.due().filter(|due| *due <= now)?;
        match self.phase {
            Phase::Confirming { .. } => {
                let cause = "the driver did not join the cell: check that nothing else uses the \
                             radio, and see `dmesg`";
                return Some(self.fail(now, Failure::new(Kind::Failed, cause)));
            }
            Phase::Joined { .. } if self.solitude.calls_for_rejoin(now, has_neighbors) => {
                info!(interface = self.config.name.as_str(), "no member is heard: joining again");
                // A radio that kept to a cell which no longer exists would draw the next members
                // that it met out of theirs.
                self.moved_to = None;
                return Some(self.rejoin());
            }
            Phase::Joined { .. } => self.begin_survey(now),
            _ => self.request_join(now),
        }
        None
    }

    /// Acts on the outcome of the worker's job, if the job has ended. Call this until it returns
    /// `None`, after which the task of `cx` is woken when there is more to do.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, now: Time) -> Option<News> {
        match &mut self.phase {
            Phase::Requesting { request, confirmed } => match (request.take(cx)?, *confirmed) {
                (Err(failure), _) => Some(self.fail(now, failure)),
                (Ok(cell), _) if cell.mode == RadioMode::Mesh => Some(self.enter(now, cell)),
                (Ok(cell), Some(bssid)) => {
                    self.settle(cell, bssid);
                    Some(News::Left)
                }
                (Ok(cell), None) => {
                    self.phase = Phase::Confirming { cell, deadline: now + JOIN_TIMEOUT };
                    Some(News::Left)
                }
            },
            Phase::Settling(settled) => Some(match settled.take(cx)? {
                Ok(cell) => self.enter(now, cell),
                Err(failure) => self.fail(now, failure),
            }),
            Phase::Joined { survey, .. } => {
                let outcome = survey.as_mut()?.take(cx)?;
                *survey = None;
                Some(outcome.map_or(News::Surveyed, |survey| self.end_survey(now, survey)))
            }
            Phase::Idle | Phase::Waiting { .. } | Phase::Confirming { .. } => None,
        }
    }

    fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Nl80211) -> Result<T, Failure> + Send + 'static,
    ) -> Pending<T> {
        let wifi = Arc::clone(&self.wifi);
        self.worker.run(move || job(&mut wifi.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    /// Plans the cell anew for each attempt, because the regulatory rules can change at any time.
    fn request_join(&mut self, now: Time) {
        let (config, index, moved_to) = (self.config.clone(), self.link.index, self.moved_to);
        let request = self.call(move |wifi| {
            let radio = wifi.capabilities(index).map_err(explain("read its abilities"))?;
            let mut cell = Cell::plan(&config, &radio)?;
            cell.bssid = moved_to.or(cell.bssid);
            cell.join(wifi, index).map(|()| cell)
        });
        self.phase = Phase::Requesting { request, confirmed: None };
        self.next_attempt = now + RETRY;
    }

    fn settle(&mut self, mut cell: Cell, bssid: Mac) {
        let link = self.link;
        self.phase = Phase::Settling(self.call(move |wifi| {
            cell.settle(wifi, link, bssid);
            Ok(cell)
        }));
    }

    fn enter(&mut self, now: Time, cell: Cell) -> News {
        let next_survey = now + SURVEY_INTERVAL;
        self.phase = Phase::Joined { cell, next_survey, next_reading: None, survey: None };
        self.solitude.note_join();
        News::Joined
    }

    fn fail(&mut self, now: Time, failure: Failure) -> News {
        let pause = if failure.kind == Kind::Unavailable { COUNTRY_RETRY } else { RETRY };
        self.phase = Phase::Waiting { until: now + pause };
        News::Failed(failure)
    }

    /// Begins the survey or the reading of the stations that is due, unless the last has not ended.
    /// A radio run by its firmware gets neither: each question would cost a firmware call, and no
    /// answer shows whether the radio is in its cell.
    fn begin_survey(&mut self, now: Time) {
        let (index, may_move) = (self.link.index, self.next_move <= now);
        let begun = match &self.phase {
            Phase::Joined { cell, next_survey, survey: None, .. } if cell.soft_mac => {
                let cell = (*next_survey <= now).then(|| cell.clone());
                Some(self.call(move |wifi| {
                    Ok(match cell {
                        Some(cell) => cell.survey(wifi, index, may_move),
                        None => wifi.stations(index).map_or(Survey::Unanswered, Survey::Stations),
                    })
                }))
            }
            _ => None,
        };
        if let Phase::Joined { next_survey, next_reading, survey, .. } = &mut self.phase {
            if *next_survey <= now {
                *next_survey = now + SURVEY_INTERVAL;
            }
            next_reading.take_if(|due| *due <= now);
            *survey = survey.take().or(begun);
        }
    }

    fn end_survey(&mut self, now: Time, survey: Survey) -> News {
        match survey {
            Survey::Left => self.rejoin(),
            Survey::Better(bssid) => {
                let interface = self.config.name.as_str();
                info!(interface, cell = %bssid, "moving to another cell of our SSID");
                self.moved_to = Some(bssid);
                self.next_move = now + MOVE_SPACING;
                self.rejoin()
            }
            Survey::Stations(stations) => {
                self.stations = stations;
                News::Surveyed
            }
            Survey::Unanswered => News::Surveyed,
        }
    }
}

#[cfg(test)]
mod tests;

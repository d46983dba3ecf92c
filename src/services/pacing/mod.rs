//! Paces transfers just under the node's link, so that the queue is ours to order and not the network's.

mod schedule;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;

use self::schedule::{Schedule, Waiter};
use crate::base::metrics::METRICS;
use crate::model::Party;

/// What an upload can send without being read. At first that is its socket's buffer, and then hyper's fill as well. Each
/// is paid for when it fills: a crowd that paid late or early would leave a queue on the link that takes minutes to drain.
const BUFFERED: (u64, u64) = (160 << 10, 256 << 10);
/// An ordinary upload's turn empties its socket's buffer. The kernel opens a window only when about half of that is free,
/// so after smaller turns a crowd's windows would all open in the same round.
const SOCKET_BUFFER: u64 = 128 << 10;

/// One direction of the link.
pub struct Pacer {
    /// With whether a task is granting its turns. `None` if no rate is set.
    schedule: Option<Mutex<(Schedule, bool)>>,
    /// Ordinary, then emergency.
    moved: [Counter; 2],
}

impl Pacer {
    /// TCP, IP and Ethernet take 4.4% of a link, and the rest of the margin keeps its queue empty.
    pub fn egress(link_rate: Option<u64>) -> Arc<Self> {
        Self::new("egress", link_rate.map(|rate| 0.93 * rate as f64))
    }

    /// Senders are held back only through our buffers, so a queue here needs more margin to drain.
    pub fn ingress(link_rate: Option<u64>) -> Arc<Self> {
        Self::new("ingress", link_rate.map(|rate| 0.91 * rate as f64))
    }

    fn new(direction: &'static str, rate: Option<f64>) -> Arc<Self> {
        let counter =
            |class| METRICS.transfer_bytes.get_or_create(&[("direction", direction), ("class", class)]).clone();
        Arc::new(Self {
            schedule: rate.map(|rate| Mutex::new((Schedule::new(rate, Instant::now()), false))),
            moved: ["ordinary", "emergency"].map(counter),
        })
    }

    pub fn flow(self: &Arc<Self>, user: &Party, emergency: bool) -> Flow {
        let user = self.schedule.is_some().then(|| user.clone());
        Flow {
            pacer: Arc::clone(self),
            user,
            emergency,
            is_urgent: None,
            credit: 0,
            moved: 0,
            owed: Owed::Arrived,
            has_had_a_turn: false,
            is_made_way_for: false,
        }
    }

    /// The bytes that a class has moved since the start.
    pub fn moved(&self, emergency: bool) -> u64 {
        self.moved[usize::from(emergency)].get()
    }

    fn join(self: &Arc<Self>, user: &Party, emergency: bool, waiter: Waiter) {
        let Some(mut state) = self.schedule.as_ref().map(Mutex::lock) else { return };
        let (schedule, is_driven) = &mut *state;
        schedule.join(user, emergency, waiter);
        if let Some(pause) = schedule.advance(Instant::now()).filter(|_| !*is_driven) {
            *is_driven = true;
            tokio::spawn(Arc::clone(self).drive(pause));
        }
    }

    async fn drive(self: Arc<Self>, first_pause: Duration) {
        let mut next = Some(first_pause);
        while let Some((pause, state)) = next.zip(self.schedule.as_ref()) {
            tokio::time::sleep(pause).await;
            let (schedule, is_driven) = &mut *state.lock();
            next = schedule.advance(Instant::now());
            *is_driven = next.is_some();
        }
    }
}

/// One transfer's use of the link.
pub struct Flow {
    pacer: Arc<Pacer>,
    /// `None` if nothing is paced.
    user: Option<Party>,
    pub emergency: bool,
    /// For a transfer whose priority can change while it runs.
    is_urgent: Option<Arc<AtomicBool>>,
    /// Granted and not yet used.
    credit: u64,
    moved: u64,
    owed: Owed,
    has_had_a_turn: bool,
    is_made_way_for: bool,
}

/// What an inbound transfer pays for.
#[derive(Clone, Copy)]
enum Owed {
    Arrived,
    /// Also what its sender can have put into our buffers. `paid` runs ahead of what has been read.
    Buffered {
        length: Option<u64>,
        paid: u64,
    },
}

impl Flow {
    /// From now on, it is an emergency whenever `is_urgent` is set.
    pub fn follow(&mut self, is_urgent: &Arc<AtomicBool>) {
        self.is_urgent = Some(Arc::clone(is_urgent));
    }

    /// Waits until some of `wanted` bytes may move, and returns how many.
    pub async fn allowance(&mut self, wanted: u64) -> u64 {
        if self.user.is_none() || wanted == 0 {
            return u64::MAX;
        }
        if self.credit == 0 {
            self.take_turn(wanted, 0).await;
        }
        self.credit
    }

    async fn take_turn(&mut self, wanted: u64, least: u64) {
        let Some(user) = &self.user else { return };
        self.emergency = self.is_urgent.as_ref().map_or(self.emergency, |is_urgent| is_urgent.load(Ordering::Relaxed));
        let (grant, granted) = oneshot::channel();
        let is_first = !std::mem::replace(&mut self.has_had_a_turn, true);
        self.pacer.join(user, self.emergency, Waiter { wanted, least, is_first, grant });
        self.credit += granted.await.unwrap_or(wanted);
    }

    pub fn spend(&mut self, bytes: u64) {
        self.credit = self.credit.saturating_sub(bytes);
        self.count(bytes);
    }

    fn count(&mut self, bytes: u64) {
        self.moved += bytes;
        self.pacer.moved[usize::from(self.emergency)].inc_by(bytes);
    }

    /// An ordinary upload pays in advance for what it can send unread. Otherwise a crowd of them would keep the link full for as
    /// long as their buffers took to fill from the little that pacing leaves over.
    pub fn of_upload(mut self, length: Option<u64>) -> Self {
        match &self.pacer.schedule {
            Some(state) if self.emergency => {
                state.lock().0.make_way(Instant::now());
                self.is_made_way_for = true;
            }
            _ => self.owed = Owed::Buffered { length, paid: 0 },
        }
        self
    }

    /// Waits for one turn, and returns how many of the bytes that have arrived it has paid for.
    pub async fn pay_some(&mut self, arrived: u64) -> u64 {
        let paid = self.allowance(arrived.max(self.moved)).await.min(arrived);
        self.spend(paid);
        paid
    }

    /// For bytes that have arrived. While this waits nothing more is read, and TCP holds the sender back.
    pub async fn pay(&mut self, arrived: u64) {
        let (read, mut bytes, mut ahead) = (self.moved + arrived, arrived, 0);
        if let Owed::Buffered { length, paid } = &mut self.owed {
            let (buffered, step) = if *paid == 0 { (BUFFERED.0, 0) } else { (BUFFERED.1, SOCKET_BUFFER) };
            let end = length.unwrap_or(2 * read).max(read);
            bytes = end.min(read + buffered).saturating_sub(*paid);
            *paid += bytes;
            ahead = step.min(end.saturating_sub(*paid));
        }
        if let Some(lacking @ 1..) = bytes.checked_sub(self.credit) {
            // A long transfer is likely to go on, so it asks for more than it has brought.
            self.take_turn(lacking.max(self.moved), lacking + ahead).await;
        }
        self.credit = self.credit.saturating_sub(bytes);
        self.count(arrived);
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        if let Some(mut state) = self.pacer.schedule.as_ref().map(Mutex::lock) {
            state.0.give_back(self.credit);
            if self.is_made_way_for {
                state.0.stop_making_way();
            }
        }
    }
}

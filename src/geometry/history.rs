//! The recent values of something, in order of time and in bounded memory.

use super::Stamp;
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stamped<T> {
    pub stamp: Stamp,
    pub value: T,
}

#[derive(Clone, Debug)]
pub struct History<T> {
    entries: VecDeque<Stamped<T>>,
    span: Stamp,
    /// The span alone would bound nothing while a clock stands still.
    capacity: usize,
}

impl<T> History<T> {
    /// It keeps one entry from before the `span` too, so that all of the span lies between entries.
    pub fn new(span: Stamp, capacity: usize) -> Self {
        Self { entries: VecDeque::new(), span, capacity }
    }

    /// A stamp that is more than the span behind the last is of a clock that has started again.
    pub fn push(&mut self, stamp: Stamp, value: T) {
        if self.last().is_some_and(|last| last.stamp.saturating_sub(stamp) > self.span) {
            self.clear();
        }
        let index = self.entries.partition_point(|entry| entry.stamp <= stamp);
        self.entries.insert(index, Stamped { stamp, value });
        let is_old = |entry: &Stamped<T>| stamp.saturating_sub(entry.stamp) > self.span;
        while self.entries.len() > self.capacity || self.entries.get(1).is_some_and(is_old) {
            self.entries.pop_front();
        }
    }

    /// Spreads the last `count` entries out backward from the last, by this much each.
    pub fn spread_last(&mut self, count: usize, spacing: Stamp) {
        let Some(mut stamp) = self.last().map(|last| last.stamp) else { return };
        for entry in self.entries.iter_mut().rev().take(count) {
            entry.stamp = stamp;
            stamp -= spacing;
        }
    }

    /// The mean time from one entry to the next.
    pub fn mean_interval(&self) -> Option<Stamp> {
        let span = self.last()?.stamp - self.entries.front()?.stamp;
        span.checked_div(self.entries.len() as Stamp - 1)
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn last(&self) -> Option<&Stamped<T>> {
        self.entries.back()
    }

    /// The entries that are later than `stamp`.
    pub fn after(&self, stamp: Stamp) -> impl Iterator<Item = &Stamped<T>> {
        self.entries.range(self.entries.partition_point(|entry| entry.stamp <= stamp)..)
    }

    /// The last entry before `stamp`, and the first at or after it.
    pub fn around(&self, stamp: Stamp) -> [Option<&Stamped<T>>; 2] {
        let next = self.entries.partition_point(|entry| entry.stamp < stamp);
        let before = next.checked_sub(1).map(|index| &self.entries[index]);
        [before, self.entries.get(next)]
    }

    pub fn nearest(&self, stamp: Stamp) -> Option<&Stamped<T>> {
        self.around(stamp).into_iter().flatten().min_by_key(|entry| entry.stamp.abs_diff(stamp))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(stamps: impl IntoIterator<Item = Stamp>) -> Vec<Stamp> {
        let mut history = History::new(10, 5);
        for stamp in stamps {
            history.push(stamp, ());
        }
        history.after(Stamp::MIN).map(|entry| entry.stamp).collect()
    }

    #[test]
    fn it_sorts_late_entries_in_and_follows_a_clock_that_starts_again() {
        assert_eq!(kept([0, 1, 20, 24, 22]), [1, 20, 22, 24]);
        assert_eq!(kept([50, 51, 3, 4]), [3, 4]);
    }

    #[test]
    fn it_stays_small_while_the_clock_stands_still() {
        assert_eq!(kept([7; 1000]), [7; 5]);
    }
}

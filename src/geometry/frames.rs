//! A tree of named frames, as `/tf` and `/tf_static` describe it.

use super::history::History;
use super::trajectory::blend;
use super::{MILLISECOND, Pose, SECOND, Stamp};
use std::collections::HashMap;

/// With these, memory stays bounded whatever others broadcast.
const MOST_TF_FRAMES: usize = 10_000;
const MOST_TF_SAMPLES: usize = 2_000;
/// How long a moving frame is remembered. An image is never this late.
const TF_MEMORY: Stamp = 2 * SECOND;

/// A link that has moved between samples this far apart may have done anything meanwhile.
const LONGEST_TF_GAP: Stamp = 250 * MILLISECOND;

#[derive(Default)]
pub struct FrameTree {
    /// By the child's name.
    links: HashMap<String, FrameLink>,
}

struct FrameLink {
    parent: String,
    /// `parent_from_child`.
    samples: History<Pose>,
    is_static: bool,
}

impl FrameLink {
    fn at(&self, stamp: Option<Stamp>) -> Option<Pose> {
        if self.is_static {
            return self.samples.last().map(|last| last.value);
        }
        let stamp = stamp?;
        let [before, after] = self.samples.around(stamp);
        let after = after?;
        if after.stamp == stamp {
            return Some(after.value);
        }
        let before = before?;
        let gap = after.stamp - before.stamp;
        let share = (stamp - before.stamp) as f64 / gap as f64;
        (gap <= LONGEST_TF_GAP || before.value == after.value)
            .then(|| blend(&before.value, &after.value, share))
    }
}

/// ROS 1 put a slash before names, which bridged messages still have.
pub fn bare(frame: &str) -> &str {
    frame.trim_start_matches('/')
}

impl FrameTree {
    /// A transform with no `stamp` is static. A moving one replaces a static one between the same
    /// two frames.
    pub fn insert(
        &mut self,
        parent: &str,
        child: &str,
        stamp: Option<Stamp>,
        parent_from_child: Pose,
    ) {
        if self.links.len() >= MOST_TF_FRAMES && !self.links.contains_key(bare(child)) {
            return;
        }
        let fresh = || FrameLink {
            parent: bare(parent).into(),
            samples: History::new(TF_MEMORY, MOST_TF_SAMPLES),
            is_static: stamp.is_none(),
        };
        let link = self.links.entry(bare(child).into()).or_insert_with(fresh);

        let is_same_link = link.parent == bare(parent);
        if link.is_static != stamp.is_none() && is_same_link == stamp.is_none() {
            return;
        }
        if stamp.is_none() || link.is_static || !is_same_link {
            *link = fresh();
        }
        link.samples.push(stamp.unwrap_or(0), parent_from_child);
    }

    /// `target_from_source` at `stamp`, or through static transforms alone if there is no stamp.
    pub fn between(&self, target: &str, source: &str, stamp: Option<Stamp>) -> Option<Pose> {
        let fork = self.fork(target, source)?;
        let fork_from = |frame| {
            self.ancestry(frame)
                .take_while(|frame| *frame != fork)
                .try_fold(Pose::identity(), |pose, frame| {
                    Some(self.links.get(frame)?.at(stamp)? * pose)
                })
        };
        Some(fork_from(target)?.inv_mul(&fork_from(source)?))
    }

    /// The latest stamp that all the links between two frames have reached; [`Stamp::MAX`] if none
    /// moves.
    pub fn newest(&self, one: &str, other: &str) -> Option<Stamp> {
        let fork = self.fork(one, other)?;
        let frames = [one, other]
            .into_iter()
            .flat_map(|end| self.ancestry(end).take_while(|frame| *frame != fork));
        let moving =
            frames.filter_map(|frame| self.links.get(frame)).filter(|link| !link.is_static);
        Some(moving.filter_map(|link| Some(link.samples.last()?.stamp)).min().unwrap_or(Stamp::MAX))
    }

    pub fn parent(&self, frame: &str) -> Option<&str> {
        Some(&self.links.get(bare(frame))?.parent)
    }

    /// The nearest frame that both descend from, if they are in one tree.
    pub fn fork<'a>(&'a self, one: &'a str, other: &'a str) -> Option<&'a str> {
        let others: Vec<&str> = self.ancestry(other).collect();
        self.ancestry(one).find(|frame| others.contains(frame))
    }

    pub fn children(&self, frame: &str) -> impl Iterator<Item = &str> {
        self.links
            .iter()
            .filter(move |(_, link)| link.parent == bare(frame))
            .map(|(child, _)| child.as_str())
    }

    /// The frame, its parent, and so on. It ends even if the links form a loop.
    fn ancestry<'a>(&'a self, frame: &'a str) -> impl Iterator<Item = &'a str> {
        const DEEPEST_TREE: usize = 100;
        std::iter::successors(Some(bare(frame)), |frame| {
            Some(self.links.get(*frame)?.parent.as_str())
        })
        .take(DEEPEST_TREE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::pose_from_rpy;
    use std::f64::consts::FRAC_PI_2;

    #[test]
    fn a_chain_is_followed_up_and_down_and_moving_links_need_a_stamp() {
        let mut tree = FrameTree::default();
        let ahead = |x| Pose::translation(x, 0.0, 0.0);
        tree.insert("hull", "body", None, pose_from_rpy([1.0, 0.0, 0.0], [0.0, 0.0, FRAC_PI_2]));
        tree.insert("/hull", "camera", None, ahead(3.0));
        tree.insert("odom", "hull", Some(20), ahead(20.0));
        tree.insert("odom", "hull", Some(10), ahead(10.0));
        tree.insert("map", "body", Some(10), ahead(50.0));
        let place = |target, stamp| {
            Some(tree.between(target, "camera", stamp)?.translation.vector.map(f64::round))
        };
        assert_eq!(place("body", None), Some([0.0, -2.0, 0.0].into()));
        assert_eq!(place("odom", Some(14)), Some([17.0, 0.0, 0.0].into()));
        assert_eq!([None, Some(9), Some(21)].map(|stamp| place("odom", stamp)), [None; 3]);
    }

    #[test]
    fn a_moving_link_replaces_its_static_self_and_is_not_guessed_across_a_gap() {
        let mut tree = FrameTree::default();
        let ahead = |x| Pose::translation(x, 0.0, 0.0);
        tree.insert("body", "camera", None, ahead(9.0));
        assert_eq!(tree.newest("body", "camera"), Some(Stamp::MAX));
        for (stamp, x) in [(10, 1.0), (20, 2.0), (1_000_000_000, 3.0)] {
            tree.insert("body", "camera", Some(stamp), ahead(x));
            tree.insert("body", "camera", None, ahead(9.0));
        }
        assert_eq!(tree.newest("camera", "body"), Some(1_000_000_000));
        assert_eq!(
            [15, 500].map(|stamp| tree.between("body", "camera", Some(stamp))),
            [Some(ahead(1.5)), None]
        );
    }

    #[test]
    fn a_loop_leads_nowhere() {
        let mut tree = FrameTree::default();
        tree.insert("a", "b", None, Pose::identity());
        tree.insert("b", "a", None, Pose::identity());
        assert!(tree.between("a", "c", None).is_none());
    }
}

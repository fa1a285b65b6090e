//! What is known of one part of the set-up.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict<T> {
    #[default]
    Unchecked,
    Right,
    /// With the correction that it needs.
    Wrong(T),
}

impl<T: Copy> Verdict<T> {
    pub fn correction(&self) -> Option<T> {
        if let Self::Wrong(correction) = self { Some(*correction) } else { None }
    }
}

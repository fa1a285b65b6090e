//! Plans a room: which tags it needs, and where a map will give a pose. Nothing here is a model of
//! the estimator, which is run on rendered frames.

pub mod forecast;
pub mod layout;

//! The estimator on rendered frames. test/test_real_data.py has it on real ones.

mod covariance;
mod garbage;
mod jacobians;
mod scenes;
mod tracking;
mod vehicles;

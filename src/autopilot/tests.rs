use super::*;
use crate::floor::{BodyTwist, OdometrySource};
use crate::geometry::covariance::isotropic;
use crate::geometry::{MILLISECOND, Pose, SECOND};
use crate::testing::ids;
use mavlink::dialects::common::{
    HEARTBEAT_DATA, HIGHRES_IMU_DATA, MavAutopilot, ODOMETRY_DATA, PARAM_VALUE_DATA,
};

const START: Stamp = 1000 * SECOND;

fn from(system: u8, message: MavMessage) -> Packet {
    let header = MavHeader { system_id: system.into(), component_id: 1, sequence: 0 };
    Packet { header, message }
}

fn heartbeat(system: u8) -> Packet {
    let autopilot = MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA;
    from(system, MavMessage::HEARTBEAT(HEARTBEAT_DATA { autopilot, ..Default::default() }))
}

fn imu(time_usec: u64) -> Packet {
    from(1, MavMessage::HIGHRES_IMU(HIGHRES_IMU_DATA { time_usec, ..Default::default() }))
}

fn connected() -> Link {
    let mut link = Link::new(&MavlinkConfig { origin: [47.0, 8.0, 400.0], ..Default::default() });
    link.receive(&heartbeat(1), START);
    link
}

fn at(source: OdometrySource, x: f64) -> Odometry {
    let twist = BodyTwist { value: Default::default(), covariance: isotropic(0.01, 0.01) };
    Odometry {
        source,
        map_from_body: Pose::translation(x, 0.0, 1.0),
        covariance: isotropic(0.01, 0.01),
        twist,
        seen_twist: Some(twist),
    }
}

/// Offers odometry at x that is `age` old, and returns what is sent of it.
fn send(
    link: &mut Link,
    now: Stamp,
    age: Stamp,
    source: OdometrySource,
    x: f64,
) -> Option<ODOMETRY_DATA> {
    let odometry = Box::new(at(source, x));
    link.offer(Offer::Odometry { stamp: now - age, odometry, angles: Angles::Rpy }, now);
    link.outgoing(now).into_iter().find_map(|message| match message {
        MavMessage::ODOMETRY(sent) => Some(sent),
        _ => None,
    })
}

#[test]
fn the_readings_that_are_kept_stay_few_while_the_clock_stands_still() {
    let mut link = connected();
    for index in 1..=20_000 {
        link.receive(&imu(index * 1000), START);
    }
    assert!(link.peer.unwrap().imu_rate_hz(START) <= 2048.0);
}

#[test]
fn readings_are_stamped_by_the_one_that_came_soonest_and_a_reboot_is_noticed() {
    let mut link = connected();
    link.receive(&imu(5_000_000), START);
    let late = link.receive(&imu(5_010_000), START + 25 * MILLISECOND).unwrap();
    assert_eq!(late.stamp, START + 10 * MILLISECOND);
    assert_eq!(link.receive(&imu(1000), START + SECOND).unwrap().stamp, START + SECOND);
    assert_eq!(link.reboots, 1);
}

#[test]
fn odometry_that_is_too_soon_too_old_or_hazardous_is_not_sent() {
    let mut link = connected();
    let is_sent = |link: &mut Link, after_ms, age_ms| {
        let now = START + after_ms * MILLISECOND;
        send(link, now, age_ms * MILLISECOND, OdometrySource::Fix, 0.0).is_some()
    };
    assert!(is_sent(&mut link, 0, 10));
    assert!(!is_sent(&mut link, 10, 10));
    assert!(!is_sent(&mut link, 1000, 400));
    assert!(is_sent(&mut link, 1100, 10));
    link.offer(Offer::Hazard(Some(Hazard::Setup)), START);
    assert!(!is_sent(&mut link, 1200, 10));
    assert_eq!(ids(&link.status(START).findings), ["feed_withheld"]);
}

#[test]
fn odometry_that_rests_on_the_imu_in_any_direction_is_not_sent() {
    let mut link = connected();
    let odometry = Box::new(Odometry { seen_twist: None, ..at(OdometrySource::Floor, 0.0) });
    link.offer(Offer::Odometry { stamp: START, odometry, angles: Angles::Rpy }, START);
    assert!(!link.outgoing(START).iter().any(|it| matches!(it, MavMessage::ODOMETRY(_))));
}

#[test]
fn only_a_tag_that_corrects_the_floors_drift_steps_the_reset_counter() {
    use OdometrySource::{Fix, Floor};
    let mut link = connected();
    let mut counters = Vec::new();
    let flight = [(Fix, 0.0), (Fix, 0.1), (Floor, 0.1), (Fix, 0.11), (Floor, 0.11), (Fix, 0.2)];
    for ((source, x), index) in flight.into_iter().zip(0..) {
        let now = START + index * 50 * MILLISECOND;
        counters.push(send(&mut link, now, 0, source, x).unwrap().reset_counter);
    }
    assert_eq!(counters, [0, 0, 0, 0, 0, 1]);
}

#[test]
fn the_first_autopilot_stays_ours_and_its_faults_are_named() {
    let mut link = Link::new(&MavlinkConfig::default());
    assert_eq!(ids(&link.status(START).findings), ["no_heartbeat"]);
    link.receive(&heartbeat(1), START);
    link.receive(&heartbeat(2), START);
    let wrong = PARAM_VALUE_DATA { param_id: "VISO_TYPE".into(), ..Default::default() };
    link.receive(&from(1, MavMessage::PARAM_VALUE(wrong)), START);
    let named = ["wrong_parameters", "no_origin", "several_autopilots"];
    assert_eq!(ids(&link.status(START).findings), named);
    assert_eq!(ids(&link.status(START + 4 * SECOND).findings), ["autopilot_silent"]);
}

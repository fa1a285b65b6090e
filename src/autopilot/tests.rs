use super::*;
use crate::floor::{BodyTwist, OdometrySource};
use crate::geometry::covariance::isotropic;
use crate::geometry::{MILLISECOND, Pose, SECOND};
use crate::testing::ids;
use mavlink::dialects::common::{
    HEARTBEAT_DATA, HIGHRES_IMU_DATA, LOCAL_POSITION_NED_DATA, MavAutopilot, MavModeFlag,
    ODOMETRY_DATA, PARAM_VALUE_DATA,
};

const START: Stamp = 1000 * SECOND;

fn from(system: u8, message: MavMessage) -> Packet {
    let header = MavHeader { system_id: system.into(), component_id: 1, sequence: 0 };
    Packet { header, message }
}

fn heartbeat(system: u8) -> Packet {
    let autopilot = MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA;
    from(
        system,
        MavMessage::HEARTBEAT(HEARTBEAT_DATA {
            autopilot,
            base_mode: MavModeFlag::empty(),
            ..Default::default()
        }),
    )
}

fn imu(time_usec: u64) -> Packet {
    from(1, MavMessage::HIGHRES_IMU(HIGHRES_IMU_DATA { time_usec, ..Default::default() }))
}

fn armed() -> Packet {
    let autopilot = MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA;
    let base_mode = MavModeFlag::MAV_MODE_FLAG_SAFETY_ARMED;
    from(1, MavMessage::HEARTBEAT(HEARTBEAT_DATA { autopilot, base_mode, ..Default::default() }))
}

fn parameter(name: &str, param_value: f32) -> Packet {
    let answer = PARAM_VALUE_DATA { param_id: name.into(), param_value, ..Default::default() };
    from(1, MavMessage::PARAM_VALUE(answer))
}

fn hazard(hazard: Hazard) -> Offer {
    Offer::Clearance(Clearance { hazard: Some(hazard), guessed_offset: None })
}

fn serial(baud: u32) -> Link {
    let url = Some(Url::Serial("tty".into(), baud));
    let mut link = Link::new(&MavlinkConfig { url, ..Default::default() });
    link.receive(&heartbeat(1), START);
    link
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
    let first = link.receive(&imu(5_000_000), START).unwrap();
    let late = link.receive(&imu(5_010_000), START + 25 * MILLISECOND).unwrap();
    assert_eq!(late.stamp, first.stamp + 10 * MILLISECOND);
    assert_eq!(link.receive(&imu(1000), START + SECOND).unwrap().stamp, first.stamp + SECOND);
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
    link.offer(hazard(Hazard::Mount { angle_rad: 0.1 }), START);
    assert!(!is_sent(&mut link, 1200, 10));
    assert_eq!(ids(&link.status(START).findings), ["feed_withheld", "autopilot_not_following"]);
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
    link.receive(&parameter("VISO_TYPE", 0.0), START);
    let named = ["wrong_parameters", "no_origin", "several_autopilots", "autopilot_not_following"];
    assert_eq!(ids(&link.status(START).findings), named);
    assert_eq!(ids(&link.status(START + 4 * SECOND).findings), ["autopilot_silent"]);
}

#[test]
fn in_the_air_only_a_pose_that_is_worse_than_none_is_withheld() {
    for (fault, is_sent) in [
        (Hazard::Mount { angle_rad: 0.1 }, true),
        (Hazard::Clock { offset_s: -0.08 }, true),
        (Hazard::Mount { angle_rad: 1.57 }, false),
        (Hazard::Clock { offset_s: 0.5 }, false),
    ] {
        let mut link = connected();
        link.offer(hazard(fault), START);
        assert!(send(&mut link, START, 0, OdometrySource::Fix, 0.0).is_none());
        link.receive(&armed(), START);
        assert_eq!(send(&mut link, START + SECOND, 0, OdometrySource::Fix, 0.0).is_some(), is_sent);
    }
}

#[test]
fn the_gyros_filter_and_the_wire_are_taken_off_its_stamps() {
    for (filter_hz, is_usb, delay_ms) in [(20.0, false, 17.8), (80.0, false, 9.3), (0.0, true, 0.0)]
    {
        let mut link = serial(115_200);
        link.note_port(is_usb);
        link.receive(&parameter("INS_GYRO_FILTER", filter_hz), START);
        let stamp = link.receive(&imu(1000), START).unwrap().stamp;
        assert!(((START - stamp) as f64 / 1e6 - delay_ms).abs() < 0.1, "{filter_hz}");
    }
}

#[test]
fn ardupilots_delay_leaves_the_wire_out_and_usb_is_not_throttled() {
    for (is_usb, expected) in [(false, 50), (true, 100)] {
        let mut link = serial(115_200);
        link.note_port(is_usb);
        let mut count = 0;
        for index in 0..100 {
            let now = START + index * 25 * MILLISECOND;
            let sent = send(&mut link, now, 16 * MILLISECOND, OdometrySource::Fix, 0.0);
            count += u32::from(sent.is_some());
        }
        assert_eq!((count, link.delay_s(Firmware::ArduPilot)), (expected, Some(0.016)));
    }
}

#[test]
fn the_link_is_well_only_while_the_autopilots_position_follows_ours() {
    let mut link = connected();
    link.receive(&from(1, MavMessage::GPS_GLOBAL_ORIGIN(Default::default())), START);
    assert_eq!(ids(&link.status(START).findings), ["autopilot_not_following"]);
    for (east, named) in [(0.0, &["autopilot_parted"][..]), (1.98, &[])] {
        send(&mut link, START, 0, OdometrySource::Fix, 2.0);
        let own = LOCAL_POSITION_NED_DATA { y: east, z: -1.0, ..Default::default() };
        link.receive(&from(1, MavMessage::LOCAL_POSITION_NED(own)), START);
        assert_eq!(ids(&link.status(START).findings), named);
    }
}

"""The node's parameter services, with clients that behave and clients that do not."""

import pytest
import yaml
from rcl_interfaces import srv
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile

from helpers import ROOT, of_kind, run
from live import bags


def changes(**values):
    return [
        Parameter(key.replace("__", "."), value=value).to_parameter_msg() for key, value in values.items()
    ]


@pytest.mark.alone
def test_the_node_outlives_a_thousand_impatient_clients_on_every_service(live, flight):
    client, change = live(), changes(limits__max_sigma_m=0.3)
    requests = {
        "get_parameters": (srv.GetParameters, {"names": ["map.file"]}),
        "get_parameter_types": (srv.GetParameterTypes, {"names": ["map.file", "unknown"]}),
        "describe_parameters": (srv.DescribeParameters, {"names": ["map.file", "unknown"]}),
        "list_parameters": (srv.ListParameters, {}),
        "set_parameters": (srv.SetParameters, {"parameters": change}),
        "set_parameters_atomically": (srv.SetParametersAtomically, {"parameters": change}),
    }
    offered = client.node.get_service_names_and_types_by_node("pnp_node", client.namespace)
    assert {name.rsplit("/", 1)[1] for name, _ in offered} == set(requests)
    for _ in range(1000):
        for name, (kind, fields) in requests.items():
            service = client.node.create_client(kind, f"pnp_node/{name}")
            assert client.wait(service.service_is_ready, 10)
            for _ in range(5):
                service.call_async(kind.Request(**fields))
            client.node.destroy_client(service)
    assert client.ask(of_kind(flight, bags.IMAGE)[0], 20) and client.process.poll() is None
    assert client.wait(lambda: client.get("limits.max_sigma_m") == 0.3, 30)


def test_many_requests_at_once_all_get_answers(live):
    client = live()
    # By default, the client itself would keep only the last ten answers.
    deep = QoSProfile(depth=100)
    service = client.service(srv.SetParameters, "set_parameters", qos_profile=deep)
    requests = (srv.SetParameters.Request(parameters=changes(limits__max_sigma_m=1.0 + n)) for n in range(63))
    answers = [service.call_async(request) for request in requests]
    assert client.wait(lambda: all(each.done() for each in answers), 20)
    assert client.get("limits.max_sigma_m") == 63


def test_a_parameter_takes_effect_or_is_refused_with_the_reason(live, flight):
    client, images = live(), of_kind(flight, bags.IMAGE)
    assert client.set("covariance.floor", [1, 2, 3, 1, 1, 1]).successful
    assert client.get("covariance.floor")[1] == 2.0
    assert client.ask(images[0]).decode().pose.covariance[7] == pytest.approx(4, abs=0.01)
    refused = {
        "covariance.mode": ("sloppy", "adaptive or fixed"),
        "covariance.flor": (1.0, "did you mean covariance.floor"),
        "map.file": ("/no/such/map.yaml", "/no/such/map.yaml"),
        "limits.max_sigma_m": (float("nan"), "finite number"),
        "camera.qos": ("reliable", "only at start"),
        "use_sim_time": (True, "only at start"),
        "mount.orientation": ([180.0, 0.0, 90.0], "radians"),
    }
    for name, (value, words) in refused.items():
        result = client.set(name, value)
        assert not result.successful and words in result.reason, result.reason
    assert client.get("covariance.mode") == "adaptive" and client.ask(images[1])


def test_mixed_numbers_are_taken_changes_are_announced_and_an_atomic_set_is_whole(live):
    client = live()
    events = client.listen("/parameter_events", "rcl_interfaces/msg/ParameterEvent")
    half_bad = srv.SetParametersAtomically.Request(
        parameters=changes(frames__map="world", map__tag_size=-1.0)
    )
    assert not client.call(
        srv.SetParametersAtomically, "set_parameters_atomically", half_bad
    ).result.successful
    # ros2 param set sends such a list as text.
    assert client.set("mount.position", "[0, 0, -0.05]").successful
    assert list(client.get("mount.position")) == [0, 0, -0.05] and client.get("frames.map") == "map"
    client.drain()
    ours = [
        event for event in map(bags.Record.decode, events) if event.node == f"{client.namespace}/pnp_node"
    ]
    assert [change.name for event in ours for change in event.changed_parameters] == ["mount.position"]


def test_every_setting_is_listed_and_described(live):
    client, groups = live(), yaml.safe_load((ROOT / "config/pnp.yaml").read_text())["/**"]["ros__parameters"]

    def listed(**fields):
        return client.call(
            srv.ListParameters, "list_parameters", srv.ListParameters.Request(**fields)
        ).result.names

    names = listed()
    assert names == [f"{group}.{key}" for group in groups for key in groups[group]] + ["use_sim_time"]
    assert listed(depth=1) == ["use_sim_time"] and listed(prefixes=["mount"]) == [
        "mount.position",
        "mount.orientation",
    ]
    answer = client.call(
        srv.DescribeParameters, "describe_parameters", srv.DescribeParameters.Request(names=names)
    )
    found = {each.name: each for each in answer.descriptors}
    assert all(len(each.description) > 20 and each.type for each in found.values())
    read_only = {"camera.transport", "camera.qos", "pad.enabled", "cloud.model", "use_sim_time"}
    read_only |= {"cloud.model_unit", *(f"mavlink.{key}" for key in groups["mavlink"])}
    assert {name for name in names if found[name].read_only} == read_only
    assert found["limits.max_sigma_m"].floating_point_range[0].from_value == 1e-6


def test_the_shipped_file_is_what_the_program_prints():
    assert run("settings").stdout == (ROOT / "config/pnp.yaml").read_text(), (
        "pnp_obs settings > config/pnp.yaml"
    )

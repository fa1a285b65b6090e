"""The manual is true: what it quotes exists, and the guide's commands work as they are written."""

import json
import math
import re
import shlex
import time

import numpy as np
import pytest
import yaml

from helpers import ROOT, map_tags, needs_ros_tools, run
from live import bags, ordinary

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
MANUAL, GUIDE = "\n".join(PAGES.values()), PAGES[ROOT / "docs/first-flight.md"]
PROSE = re.sub(r"```.*?```", "", MANUAL, flags=re.S)
QUOTED = set(re.findall(r"`([^`]+)`", PROSE))


def text_of(*patterns):
    return "\n".join(path.read_text() for pattern in patterns for path in ROOT.glob(pattern))


def commands(page, program):
    code = "".join(re.findall(r"```sh\n(.*?)```", page, flags=re.S))
    return [shlex.split(line, comments=True) for line in re.findall(rf"^{program} .*", code, flags=re.M)]


def test_every_link_leads_somewhere():
    for path, page in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page):
            target = (path.parent / file).resolve() if file else path
            assert target.exists(), (path.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[target], flags=re.M)
                anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
                assert anchor in anchors, (path.name, file, anchor)


def test_every_quoted_setting_exists():
    keys = json.loads(run("settings", "--json").stdout)
    sections = "|".join({key.split(".")[0] for key in keys})
    named = set(re.findall(rf"(?<![\w/.])((?:{sections})\.\w+)", MANUAL))
    settings = {name for name in named if not re.search(r"\.(yaml|csv|md|html|svg|png|pdf)$", name)}
    # This one is a key of the diagnostics.
    settings.remove("mavlink.apart_m")
    assert len(settings) > 30 and settings <= keys.keys(), settings - keys.keys()


def test_every_command_takes_its_flags_and_every_quoted_flag_exists():
    verbs = re.findall(r"^  (\w+)  ", run("--help").stdout, flags=re.M)
    flags = {verb: set(re.findall(r"--[\w-]+", run(verb, "--help").stdout)) for verb in set(verbs) - {"help"}}
    lines = commands(MANUAL, "pnp_obs")
    for _, verb, *words in lines:
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= flags[verb], words
    ours = [each for each in QUOTED if each.split()[0] in ("pnp_obs", *verbs) or each.startswith("--")]
    quoted = set(re.findall(r"--[\w-]+", " ".join(ours))) - set().union(*flags.values())
    others = set(re.findall(r"--[\w-]+", text_of("src/node/arguments.rs", "scripts/live/fly.py")))
    # The last is a flag of `ros2 bag record`.
    assert len(lines) > 15 and quoted - others == {"--topics"}


def test_the_launch_arguments_are_those_of_the_manual():
    arguments = set(re.findall(r'^    "(\w+)": \(', text_of("launch/pnp.launch.py"), flags=re.M))
    assert "ekf" in arguments and arguments <= QUOTED
    assert set(re.findall(r"(?<![\w/])(\w+):=", MANUAL)) <= arguments


def test_every_quoted_message_and_name_is_in_the_source():
    source = text_of("src/**/*.rs", "launch/*.py", "config/*", "scripts/*/*.py", "benches/*.py")
    source = re.sub(r"\\\n *", "", source)
    messages = re.findall(r'"([^"\n]+)"', PAGES[ROOT / "docs/troubleshooting.md"] + GUIDE)
    names = [each for each in QUOTED if re.fullmatch(r"[a-z]+(_[a-z]+)+|pnp/\w+", each)]
    # Names of MAVROS and of camera drivers, and one that the launch file puts together.
    others = {"mavros_extras", "vision_pose", "pnp_down", "use_node_time", "r_exposure"}
    others |= {"exposure_auto", "exposure_absolute", "exposure_time_absolute"}
    assert len(messages) > 3 and len(names) > 40
    assert {each for each in messages + names if each not in source} == others


def test_every_finding_has_an_entry_and_names_a_setting_that_exists():
    kinds = text_of("src/findings/kinds.rs")
    ids = re.findall(r'(?:advice|warning|state|link)\("(\w+)"\)', kinds)
    entries = re.findall(r"^\| `(\w+)` \|", PAGES[ROOT / "docs/troubleshooting.md"], flags=re.M)
    reasons = re.findall(r'=> "(\w+)"', text_of("src/estimate/model/reason.rs"))
    variants = re.findall(r"^    [A-Z]\w+", text_of("src/findings/messages.rs").split("enum")[1], flags=re.M)
    assert len(set(ids)) == len(variants) and sorted(entries) == sorted(ids + reasons)
    cures = set(re.findall(r'cured_by\("(.*?)"', kinds))
    assert cures and cures <= json.loads(run("settings", "--json").stdout).keys()


def test_each_of_two_cameras_gets_its_own_section(tmp_path):
    (tmp_path / "both.yaml").write_text(re.search(r"```yaml\n(/\*\*:.*?)```", MANUAL, flags=re.S)[1])
    (tmp_path / "floor.yaml").write_text(yaml.dump(ordinary.mat(0)))
    for name, offset_s in (("down", 0), ("front", -0.012)):
        (tmp_path / f"{name}.yaml").write_text(yaml.dump(ordinary.lens()))
        words = "settings", "--json", "--config", tmp_path / "both.yaml", "--node", f"/uav/pnp_{name}"
        found = json.loads(run(*words).stdout)
        assert found["camera.file"].endswith(f"{name}.yaml") and found["camera.time_offset_s"] == offset_s


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The user's folder after the guide's commands. The simulator stands in for the room and the recorder."""
    folder, room = (tmp_path_factory.mktemp(name) for name in ("user", "room"))
    random, walk = np.random.default_rng(3), ordinary.rocking()
    tags = [{"id": 0, "size": 0.15}] + [
        {"id": each, "size": 0.15, "qw": math.cos(half_turn), "qz": math.sin(half_turn)}
        | {"x": 0.32 * (each % 4) + random.normal(0, 0.02), "y": 0.4 * (each // 4) + random.normal(0, 0.02)}
        for each, half_turn in enumerate(random.normal(0, 0.1, 11), 1)
    ]
    walk[:, 1:3] = (walk[:, 1:3] - 1.125) / 3 + [0.48, 0.4]
    np.savetxt(room / "walk.csv", walk, delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    (room / "lens.yaml").write_text(yaml.dump(ordinary.lens()))

    def record(name, topics):
        laid = map_tags(folder / "takeoff.yaml").values() if name == "flight" else []
        (room / "map.yaml").write_text(yaml.dump({"tags": tags + [tag for tag in laid if "sheet" in tag]}))
        motion = ("--flight", "ground") if name == "flight" else ("--track", room / "walk.csv")
        vehicle = "--camera", room / "lens.yaml", "--map", room / "map.yaml", *ordinary.VEHICLE, "--rate", 20
        run("simulate", *vehicle, *motion, "--out", room / name)
        sent = (
            each._replace(topic=each.topic.replace("/camera/", "/down/"))
            for each in ordinary.as_sent(bags.read(room / name))
        )
        bags.write(folder / name, (each for each in sent if each.topic in topics))

    for words in commands(GUIDE, "(?:pnp_obs|ros2 bag record)"):
        if words[0] == "ros2":
            record(words[4], words[5:])
        else:
            done = run(*words[1:], cwd=folder)
            print(done.stdout, done.stderr)
            assert "warning:" not in done.stderr and "advice:" not in done.stderr
    return folder, room


def test_the_guide_leads_to_a_pose_in_every_frame_from_the_ground_to_the_ground(followed, results):
    folder, room = followed
    summary = json.loads((folder / "results/summary.json").read_text())
    assert summary["solved"] == summary["frames"] > 200
    words = "--config", folder / "drone.yaml", "--map", folder / "takeoff.yaml", "--max-rms", 0.01
    scored = results("replay", room / "flight", *words)
    print(scored.summary["verdict"])
    assert scored.accuracy["consistency"]["inside_99"] > 0.97


def test_the_guides_launch_line_passes_its_bench_check(followed, workspace, live):
    needs_ros_tools("ros2launch", "robot_localization")
    (folder, _), (words,) = followed, commands(GUIDE, "ros2 launch")
    script = 'source "$0/install/local_setup.bash" && cd "$1" && exec "${@:2}"'
    client = live(
        command=lambda namespace: [
            "bash",
            "-c",
            script,
            workspace,
            folder,
            *words,
            f"namespace:={namespace}",
        ],
        connect=False,
    )
    client.advertise(bags.COMPRESSED, "/down/image_raw/compressed")
    client.advertise(bags.IMU, "/imu/data")
    client.connect([bags.COMPRESSED, bags.IMU])
    filtered = client.listen("odometry/filtered", "nav_msgs/msg/Odometry", 10_000)
    walk = list(bags.read(folder / "walk"))[:1500]
    to_now = time.time_ns() - walk[0].received
    list(client.play(each.at(each.stamp + to_now) for each in walk))
    statuses = [status for report in client.reports for status in report.decode().status]
    good = [{it.key: it.value for it in each.values} for each in statuses if f'"{each.message}"' in GUIDE]
    assert any(f'"{each["imu_check"]}"' in GUIDE and each["source"] == "tags" for each in good)
    last = client.poses[-1]
    fused = min(filtered, key=lambda each: abs(each.stamp - last.stamp))
    assert np.linalg.norm(fused.position() - last.position()) < 0.1

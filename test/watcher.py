"""A client that also follows one node's process, diagnostics and parameters.

It waits for what the node does, and never for a time, so a busy machine only makes a test slower.
"""

from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import ReliabilityPolicy

from live import bags
from live.client import LATCHED, Client, message_class

WARN, ERROR = 1, 2
# Only a test that fails waits this long.
PATIENCE_S = 30
MARKERS = "visualization_msgs/msg/MarkerArray"


class Watcher(Client):
    def __init__(self, namespace, process):
        super().__init__(namespace)
        self.namespace, self.process = namespace, process
        self.reports = self.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")

    def until(self, done):
        assert self.wait(done, PATIENCE_S)

    def maps(self):
        """The topic of each node's map, by the node's name."""
        return {
            publisher.node_name: topic
            for topic, kinds in self.node.get_topic_names_and_types()
            if MARKERS in kinds and topic.startswith(f"{self.namespace}/")
            for publisher in self.node.get_publishers_info_by_topic(topic)
            if publisher.node_namespace == self.namespace
        }

    def settle(self):
        """Waits until the nodes know all our topics, and have asked for the QoS that we offer.

        Endpoints are discovered in the order of their making. So a node that answers a new service
        client knows all our earlier publishers and subscriptions."""
        self.until(self.maps)
        request = GetParameters.Request(names=["camera.qos"])
        answers = [self.call(GetParameters, "get_parameters", request, name) for name in self.maps()]
        for kind in (bags.INFO, bags.CLOUD, bags.IMAGE, bags.COMPRESSED):
            is_image = kind in (bags.IMAGE, bags.COMPRESSED)
            is_declined = is_image and answers[0].values[0].string_value == "best_effort"
            if kind in self.publishers and not is_declined:
                self.until(lambda kind=kind: self.has_its_qos(self.publishers[kind]))

    def has_its_qos(self, publisher):
        offered = publisher.qos_profile
        asked = [it.qos_profile for it in self.node.get_subscriptions_info_by_topic(publisher.topic_name)]
        if offered.reliability != ReliabilityPolicy.RELIABLE or not asked:
            return True
        return any(it.reliability == offered.reliability for it in asked)

    def drain(self):
        """Waits until the node has dealt with all that was sent, and its answers have come."""
        if self.maps().keys() == {"pnp_node"}:
            self.status()
        else:
            self.settle()

    def tell(self, record):
        """Sends a record, and waits until it has taken effect."""
        self.send(record)
        self.drain()

    def statuses(self, start=0):
        """This node's statuses as dictionaries, from the report with this index on."""
        return [
            {"level": each.level, "message": each.message, **{it.key: it.value for it in each.values}}
            for report in self.reports[start:]
            for each in report.decode().status
            if each.hardware_id == f"{self.namespace}/pnp_node"
        ]

    def status(self, wanted=None):
        """Waits for a new status of this node that is `wanted`, or for one that was made after this call."""
        self.spin_pending()
        start = len(self.reports)
        # The first to come may have been on its way already.
        skipped = 0 if wanted else 1
        seen = []

        def found():
            nonlocal start
            seen.extend(self.statuses(start))
            start = len(self.reports)
            return [each for each in seen[skipped:] if not wanted or wanted(each)]

        assert self.wait(found, PATIENCE_S), seen[-1:]
        return found()[0]

    def spin_pending(self):
        """Takes the reports that have come while nothing spun."""
        count = None
        while count != len(self.reports):
            count = len(self.reports)
            for _ in self.node.subscriptions:
                self.executor.spin_once(timeout_sec=0)

    def says(self, words, level=None):
        return self.status(lambda status: words in status["message"] and level in (None, status["level"]))

    def service(self, kind, name, node="pnp_node", **options):
        """A client whose answers the node can deliver."""
        service = self.node.create_client(kind, f"{node}/{name}", **options)
        self.until(service.service_is_ready)
        self.until(lambda: node in self.maps())
        heard = []
        later = self.node.create_subscription(
            message_class(MARKERS), self.maps()[node], heard.append, LATCHED, raw=True
        )
        self.until(lambda: heard)
        self.node.destroy_subscription(later)
        return service

    def call(self, kind, name, request, node="pnp_node"):
        answer = self.service(kind, name, node).call_async(request)
        self.until(answer.done)
        return answer.result()

    def set(self, name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return self.call(SetParameters, "set_parameters", request).results[0]

    def get(self, name):
        return parameter_value_to_python(
            self.call(GetParameters, "get_parameters", GetParameters.Request(names=[name])).values[0]
        )

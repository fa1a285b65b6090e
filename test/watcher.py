"""A client that also follows one node's process, diagnostics and parameters."""

import rclpy
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python

from live.client import Client

WARN, ERROR = 1, 2


class Watcher(Client):
    def __init__(self, namespace, process):
        super().__init__(namespace)
        self.namespace, self.process = namespace, process
        self.reports = self.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")

    def tell(self, record):
        """Sends a record, and gives it time to take effect."""
        self.send(record)
        self.pause(0.2)

    def status(self, wanted=lambda status: True, timeout_s=8):
        """Waits for a new status of this node that is `wanted`, and gives it as a dictionary."""
        self.pause(0.02)
        self.reports.clear()
        seen = []

        def found():
            for each in (status for report in self.reports for status in report.decode().status):
                if each.hardware_id == f"{self.namespace}/pnp_node":
                    seen.append(
                        {
                            "level": each.level,
                            "message": each.message,
                            **{pair.key: pair.value for pair in each.values},
                        }
                    )
            self.reports.clear()
            return any(map(wanted, seen))

        assert self.wait(found, timeout_s), seen[-1:]
        return next(filter(wanted, seen))

    def says(self, words, level=None):
        return self.status(lambda status: words in status["message"] and level in (None, status["level"]))

    def call(self, kind, name, request):
        service = self.node.create_client(kind, f"pnp_node/{name}")
        assert service.wait_for_service(10)
        self.pause(0.2)
        answer = service.call_async(request)
        rclpy.spin_until_future_complete(self.node, answer, self.executor, 10)
        self.executor.add_node(self.node)
        return answer.result()

    def set(self, name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return self.call(SetParameters, "set_parameters", request).results[0]

    def get(self, name):
        return parameter_value_to_python(
            self.call(GetParameters, "get_parameters", GetParameters.Request(names=[name])).values[0]
        )

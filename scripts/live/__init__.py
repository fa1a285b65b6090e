"""Drives a running pnp_node through rclpy: for the demo, the soak, the benchmarks and the tests."""

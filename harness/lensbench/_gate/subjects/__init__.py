"""What the gate times: pytest suites, and factories."""

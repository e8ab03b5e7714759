"""What the gate times: factories, and pytest suites. Each is a `visits.Source` of processes.

Each side of a suite is an ordinary pytest run, in a checkout of its own. `sharing` says which
files are the suite, `provenance` checks whose code ran, and `suite` drives pytest.
"""

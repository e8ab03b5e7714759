"""The preconditioners of `multigrid`.

Read `levels` first: it says what a coarse node is. `cycle` lays the levels out, and works through
them. `elimination` takes the place of both where weights have light seams.
"""

"""Find the commits at which a case became slower or faster.

`search` decides what to compare next, `measuring` has the gate compare it, and `records` is
the file.
"""

"""Find the commits at which a case became slower or faster.

`search` decides what to compare next, and `measuring` has the gate compare it.
"""

"""Check a project's pytest suite. Each side is an ordinary pytest run, in a checkout of its own.

`sharing` says which files are the suite, `runs` starts pytest, `survey` runs each side once and
alone, `provenance` checks whose code that ran, `timing` takes the turns, and `suite` joins them.
"""

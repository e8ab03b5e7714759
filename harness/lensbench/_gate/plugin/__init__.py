"""What runs inside a project's pytest, in its own environment: Python 3.10 or newer, and no more.

It is imported under another name than lensbench, which may itself be the project. So its imports of
the harness are relative. Start at `messages`.
"""

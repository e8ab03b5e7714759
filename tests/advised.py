"""Follow the advice of a warning, as a user would."""

import shlex


def advised_options(warnings):
    """The flags that the warnings say to add, as keyword arguments."""
    options = {}
    for warning in warnings:
        words = shlex.split(str(warning.message).partition("add: ")[2])
        for word in words:
            if word.startswith("--"):
                name = word.removeprefix("--").replace("-", "_")
                options[name] = True
            else:
                options[name] = word
    return options

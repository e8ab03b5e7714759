"""Follow the advice that a reader's warnings give."""

import ast


def advised_options(warnings):
    """The keyword arguments that the warnings say to add."""
    options = {}
    for warning in warnings:
        advice = str(warning.message).partition("add: ")[2]
        for keyword in ast.parse(f"read({advice})", mode="eval").body.keywords:
            options[keyword.arg] = ast.literal_eval(keyword.value)
    return options

"""Define the `filmroom` commands, by subject. Start at `app.main`, which puts them together.

A command's docstring is its help text.
"""

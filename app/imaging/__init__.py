"""Pixels: codecs, conversion between transfer syntaxes, and pictures for people.

`stack.Stack` gives an instance's decoded frames. `transcode` turns them into another syntax, and
`picture` into something to look at.
"""

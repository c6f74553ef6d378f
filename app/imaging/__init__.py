"""Decode, transcode and render pixel data.

Start at `stack.Stack`, which yields an instance's decoded frames. `transcode.convert` encodes them
in another transfer syntax, and `picture.Painter` renders them for display.
"""

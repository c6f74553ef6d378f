"""Decode, transcode and render pixel data.

Start at `decoding.FrameStack`, which yields an instance's decoded frames. `transcode.convert`
encodes them in another transfer syntax, and `rendering.Renderer` renders them for display.
"""

"""Give out stored objects, their metadata, frames and pictures. Start at `retrieve`."""

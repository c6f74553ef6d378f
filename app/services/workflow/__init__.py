"""The modality worklist, performed procedure steps, and prefetching. Start at `worklist`."""

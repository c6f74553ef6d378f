"""The scheduled workflow: orders, the modality worklist, performed steps, and prefetching priors.

Start at `worklist`. `reconciliation` links each study to its order.
"""

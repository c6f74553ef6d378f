"""Write instances into the catalog, and keep their series and studies in step.

Start at `indexer`, which decides what to write and when. The other modules are its steps.
"""

"""Write instances, and keep their series and studies in step. Start at `indexer`."""

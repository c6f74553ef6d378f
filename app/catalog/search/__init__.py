"""Search the catalog: turn a query into SQL, and its rows into results. Start at `finder`."""

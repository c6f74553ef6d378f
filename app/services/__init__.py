"""The archive's verbs. Each takes the `Archive` and the `Caller`, and knows no protocol."""

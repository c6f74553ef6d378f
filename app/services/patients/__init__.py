"""Keep each study under the right patient: checks, corrections, merges and rejection notes.

Start at `corrections` for what an administrator does, and at `patient_checks` for what happens to
each image that arrives. docs/patients.md explains the rules.
"""

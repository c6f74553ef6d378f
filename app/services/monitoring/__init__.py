"""Let operators watch the archive: its readiness, its totals, and its audit trail by syslog.

Start at `readiness`.
"""

"""Tell operators how the archive is: readiness, totals and syslog. Start at `readiness`."""

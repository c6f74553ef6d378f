"""The pattern that the archive accepts as a UID."""

import re

# Wider than PS3.5 9.1, as devices and anonymizers stray from it, but safe in a URL or a file name.
UID = re.compile(r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}")

"""DIMSE, translated to the services that HTTP uses too.

`scp` answers the peers that call the archive, and `scu` calls them. Both have a module for each
service class, and both talk through `upper_layer`. Start at `scp.listener`.
"""

import app  # noqa: F401 - importing it installs the hook that serves old module paths

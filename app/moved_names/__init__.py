"""Keep the module paths and names of the first release working, for programs written against it.

`table.txt` says where each name has gone, and `importer` acts on it. The other modules stand in
for names that Filmroom no longer has a use for. Filmroom's own code uses none of this.
"""

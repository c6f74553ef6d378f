"""The management API under /api/v1: plain JSON, with cursor paging."""

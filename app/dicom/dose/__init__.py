"""Radiation dose. `fields` says where each value is, `sources` reads them, `counting` adds up."""

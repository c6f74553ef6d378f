"""What the tests are run with: sample objects, real servers and outside tools."""

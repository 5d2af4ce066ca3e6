"""A rolling upgrade of real daemons under checked load. scripts/upgrade-test runs it."""

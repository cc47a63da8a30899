"""Stand-ins for devices that the tests may not have."""

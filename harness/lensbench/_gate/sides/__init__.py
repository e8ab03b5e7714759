"""The two versions that are compared: their checkouts, builds and environments."""

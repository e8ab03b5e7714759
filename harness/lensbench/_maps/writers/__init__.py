"""From a mass map to its file and its picture."""

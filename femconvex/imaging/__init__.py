"""From a scan to its targets, in two stages."""

"""Site and size distributed generation on OpenDSS feeders."""

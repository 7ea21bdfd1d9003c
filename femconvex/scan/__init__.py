"""What was measured: sources and receivers, calibration, noise and compression."""

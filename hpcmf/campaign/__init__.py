"""Settings, and the loop of pilot, allocation, sampling and estimate."""

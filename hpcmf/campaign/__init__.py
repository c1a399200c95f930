"""The Monte Carlo campaign as a study: training, pilot, allocation, sampling and estimate."""
